"""This source beside the release, each in a process of its own: how much quicker it is, and if it agrees."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.first_run import trees
from benchmarks.timing import header, row, target
from benchmarks.workloads import POLYGONS

ROWS = tuple(os.environ.get("ROWS", "").split(";"))  # "cascades;a life" picks rows by their beginnings
# The times the release's speed that each workload is to have, and the rounds in which it is timed.
GOALS = {
    "verdicts, N = 21": (1, 9),
    "cascades, N = 3, cutoff 0.126": (3, 9),
    "cascades, N = 21, cutoff 0.02": (2, 5),
    "cascades, 600 segments, cutoff 0.02": (2, 5),
    "rejoining, 10 modes": (3, 3),
    "rejoining, 30 modes": (5, 1),
    "shape of a daughter, N = 11": (10, 5),
    "background, N = 21, cutoff 0.02": (2, 3),
    "the same with radiation_rtol 0.03": (4, 3),
    "a life, 200 segments": (2.5, 1),
}
FAMILIES = [
    (3, {}),
    (21, {}),
    (10, {"family": "general"}),
    (3, {"family": "turok"}),
    (10, {"family": "random_walk"}),
    (5, POLYGONS | {"segments": 200}),
]


@contextmanager
def both_sources():
    """Give a process for the release, and one for this source."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-P", workloads.__file__]
        yield [
            stack.enter_context(
                subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(source)}, **pipes)
            )
            for source in trees(Path(folder)).values()
        ]


def ask(processes, *call):
    """Have these processes make one call, at the same time."""
    for process in processes:
        print(json.dumps(call), file=process.stdin, flush=True)
    return [json.loads(process.stdout.readline()) for process in processes]


def speedups():
    header("work for one item, on one core", "release, ms", "now, ms")
    ratios = {}
    with both_sources() as processes:
        for name in (name for name in GOALS if name.startswith(ROWS)):
            rounds = range(GOALS[name][1])
            seconds = np.array([[ask([each], "seconds_of", name)[0] for each in processes] for _ in rounds])
            row(name, *(f"{1e3 * each:.3g}" for each in np.median(seconds, axis=0)))
            ratios[name] = np.median(seconds[:, 0] / seconds[:, 1])
    print()
    for name, ratio in ratios.items():
        target(f"{name}, release / now", ratio, at_least=GOALS[name][0])


def agreement():
    with both_sources() as processes:
        for check in (_endings, _histories, _powers):
            check(processes)
            print()


def _name(harmonic, keys):
    return f"{keys.get('family', 'odd_harmonic')}, {harmonic}"


def _endings(processes):
    header("2,000 loops at cutoff 0.02", "other verdicts", "other counts", "worst length", "undecided", "now")
    for harmonic, keys in FAMILIES:
        then, now = ask(processes, "endings", harmonic, 2000, keys, 0.02)
        pairs = list(zip(then, now, strict=True))
        alike = [(old[2], new[2]) for old, new in pairs if len(old[2]) == len(new[2])]
        worst = max(np.abs(np.subtract(*lengths)).max() for lengths in alike)
        verdicts = sum(old[0] != new[0] for old, new in pairs)
        undecided = (sum(not each[1] for each in side) for side in (then, now))
        row(_name(harmonic, keys), verdicts, len(pairs) - len(alike), f"{worst:.1e}", *undecided)


def _histories(processes):
    """Turning a loop changes only its rounding, so the release's own turned cascades are a control."""
    cases = [(21, 400, {}, 0.02), (10, 400, {"family": "random_walk"}, 0.02), (10, 40, POLYGONS, 0.002)]
    cases.append((30, 4, POLYGONS, 0.002))
    header("with rejoining", "loops", "undecided", "now", "differ", "differ if turned", "least drift before")
    for harmonic, count, keys, cutoff in cases:
        then, now = ask(processes, "histories", harmonic, count, keys, cutoff, False)
        (turned,) = ask(processes[:1], "histories", harmonic, count, keys, cutoff, True)
        drifts, control = (
            [drift for pair in zip(then, side, strict=True) if (drift := _drift(*pair)) is not None]
            for side in (now, turned)
        )
        undecided = (sum(not each[0] for each in side) for side in (then, now))
        least = f"{min(drifts):.0e}" if drifts else ""
        row(_name(harmonic, keys), count, *undecided, len(drifts), len(control), least)


def _drift(one, other):
    """How far the times had drifted apart before the first event that differs, or None if none does."""
    drift = 0.0
    for (t, parents), (other_t, other_parents) in zip(one[1], other[1], strict=False):
        if parents != other_parents or abs(t - other_t) > 1e-3:
            return drift
        drift = max(drift, abs(t - other_t))
    return None if len(one[1]) == len(other[1]) else drift


def _powers(processes):
    header("results", "count", "within their errors", "mean Γ, now / release", "worst time")
    for harmonic, count, keys in ((21, 20, {}), (5, 20, POLYGONS)):
        then, now = map(np.array, ask(processes, "powers", harmonic, count, keys, 0.02))
        _compare(f"Γ of daughters of {_name(harmonic, keys)}", then.T, now.T, "")
    lives = ask(processes, "courses", 10, 6, {"family": "general"}, 100)
    then, now = (np.moveaxis(np.array(each)[..., 1:], 1, 0).reshape(3, -1) for each in lives)
    _compare("Γ at the stages of lives", then, now, f"{abs(now[2] / then[2] - 1).max():.2%}")


def _compare(name, then, now, times):
    within = abs(now[0] - then[0]) <= np.hypot(now[1], then[1])
    row(name, len(within), within.sum(), f"{now[0].mean() / then[0].mean():.4f}", times)
