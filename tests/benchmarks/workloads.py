"""Pieces of work that this source and the release can both do. It imports nothing else of the tests.

As a program, it reads a function's name and its arguments from each line, and answers with the result. Both
are in JSON.
"""

import json
import sys
import time
import warnings
from functools import cache, partial
from unittest.mock import patch

import numpy as np
from numba.core.event import install_timer

import cosmicloops as cl
from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.smooth import unpack
from cosmicloops.search import twin_kinks
from cosmicloops.study.config import Config
from cosmicloops.study.config_reading import read_config
from cosmicloops.sweep.batch import compute_batches

POLYGONS = {"family": "scherrer_press", "segments": 600}


def config(harmonic, cutoff=0.126, **keys):
    known = {key: value for key, value in keys.items() if key in Config.model_fields}  # to the release
    return read_config({"seed": 7, "harmonics": harmonic, "cutoffs": cutoff, "batches": 1} | known)


def sweep(harmonic, cutoff, loops, **keys):
    """All that a worker does for one batch."""
    settings = config(harmonic, cutoff, batch_size=loops, **keys)
    return partial(compute_batches, settings, harmonic, 0, 1), loops


def rejoining(modes, count):
    loops = config(modes, **POLYGONS).draw(modes, 0, count)
    return lambda: [cl.fragment(loop, 0.002, rejoin=True) for loop in loops], count


def smooth_loops(harmonic, count):
    return loops_of(harmonic, count, {})


def shapes():
    daughters = [each for loop in smooth_loops(11, 100) for each in cl.fragment(loop).daughters]
    kinked = [each for each in daughters if each.kinks]
    return lambda: [each.axes for each in kinked], len(kinked)


def lives():
    """Of a stable odd loop, and of a daughter, which has kinks and no symmetry."""
    loops = smooth_loops(5, 20)
    stable = next(loop for loop in loops if cl.classify(loop, 0.02) == cl.Verdict.STABLE)
    daughters = (each for loop in loops for each in cl.fragment(loop).daughters)
    moving = next(each for each in daughters if each.length > 1 and abs(each.velocity).max() > 0.1)
    return lambda: [cl.evaporate(loop, progress=False) for loop in (stable, moving)], 2


WORKLOADS = {
    "verdicts, N = 21": partial(sweep, 21, 0.126, 50_000),
    "cascades, N = 3, cutoff 0.126": partial(sweep, 3, 0.126, 1000, measure="fragments"),
    "cascades, N = 21, cutoff 0.02": partial(sweep, 21, 0.02, 100, measure="fragments"),
    "cascades, 600 segments, cutoff 0.02": partial(sweep, 10, 0.02, 40, measure="fragments", **POLYGONS),
    "rejoining, 10 modes": partial(rejoining, 10, 20),
    "rejoining, 30 modes": partial(rejoining, 30, 6),
    "shape of a daughter, N = 11": shapes,
    "background, N = 21, cutoff 0.02": partial(sweep, 21, 0.02, 10, measure="background"),
    "the same with radiation_rtol 0.03": partial(
        sweep, 21, 0.02, 10, measure="background", radiation_rtol=0.03
    ),
    "a life, 200 segments": lives,
}


@cache
def prepared(name):
    return WORKLOADS[name]()


def seconds_of(name):
    """The time that numba takes to compile or load kernels is left out."""
    work, items = prepared(name)
    compiling = []
    began = time.perf_counter()
    with install_timer("numba:compiler_lock", compiling.append), warnings.catch_warnings(action="ignore"):
        work()
    return (time.perf_counter() - began - sum(compiling)) / items


def loops_of(harmonic, count, keys):
    drawn = config(harmonic, **keys).draw(harmonic, 0, count)
    return unpack(drawn) if isinstance(drawn, LoopBatch) else drawn


def endings(harmonic, count, keys, cutoff):
    """For each loop: its verdict, whether its cascade is decided, and the lengths of its daughters."""
    loops = loops_of(harmonic, count, keys)
    cascades = (cl.fragment(loop, cutoff) for loop in loops)
    return [
        [cl.classify(loop, cutoff), cascade.decided, [each.length for each in cascade.daughters]]
        for loop, cascade in zip(loops, cascades, strict=True)
    ]


def histories(harmonic, count, keys, cutoff, is_turned):
    """For each cascade with rejoining: whether it is decided, and the time and the parents of each event.

    Both sources take the release's margin for a graze, as a narrower one finds events that it missed.
    """
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    loops = (loop.rotated(turn) if is_turned else loop for loop in loops_of(harmonic, count, keys))
    with patch.object(twin_kinks, "_MARGINS", (1e-6,), create=True):
        cascades = [cl.fragment(loop, cutoff, rejoin=True) for loop in loops]
    return [[each.decided, [[event.t, len(event.parents)] for event in each.events]] for each in cascades]


def powers(harmonic, count, keys, cutoff):
    """Γ and its error for every daughter. Mirror images have the same, so their order does not matter."""
    cascades = (cl.fragment(loop, cutoff) for loop in loops_of(harmonic, count, keys))
    found = (cl.radiation(daughter) for cascade in cascades for daughter in cascade.daughters)
    return [[each.gamma, each.gamma_error] for each in found]


def courses(harmonic, count, keys, segments):
    """For the longest daughter of each loop: Γ, its error and the time at each stage of its life."""
    daughters = (cl.fragment(loop).daughters[0] for loop in loops_of(harmonic, count, keys))
    lives = (cl.evaporate(each, segments=segments, split=False, progress=False) for each in daughters)
    return [life.history[["gamma", "gamma_error", "time"]].to_array().values.tolist() for life in lives]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)
