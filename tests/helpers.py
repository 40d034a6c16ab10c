import doctest
import json
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
import yaml
from click.testing import CliRunner

import cosmicloops as cl
from cosmicloops.cli import main
from cosmicloops.families.registry import family_with
from cosmicloops.loops.interface import piece_of
from cosmicloops.loops.smooth import only_loop
from cosmicloops.reporting.directory import pictures_of
from cosmicloops.runner.warm_ups import warm_ups_for

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
REFERENCE_LOOPS = [json.loads(line) for line in (DATA / "loops.jsonl").read_text().splitlines()]
STEP = 2 * np.pi / 600

SMALL = {"seed": 5, "harmonics": [3, 5, 7, 9], "cutoffs": [0.084, 0.126], "batches": 4, "batch_size": 50}
# Long enough, in many small tasks, to be disturbed while it runs.
STEADY = {"seed": 6, "harmonics": [3, 11], "cutoffs": [0.126], "batches": 100, "batch_size": 2000}
# The sweep in data/format-1.zip, whose rows are in the order 5, 7, 9, 11, 3. N = 3 has four batches.
FORMAT_1 = {
    "seed": 11,
    "harmonics": [3, 5, 7, 9, 11],
    "cutoffs": [0.126, 0.3],
    "batches": 2,
    "batch_size": 10,
    "measure": ["cusps", "fragments"],
}


def compile_kernels(config):
    """Compile in this process, or load from the cache, what a sweep needs."""
    for each in warm_ups_for(config):
        each.function(*each.arguments)


def reference_loop(record):
    return cl.odd_harmonic_loop(
        **{key: record[key] for key in ("theta_a", "phi_a", "tilt", "theta_b", "phi_b")}
    )


def draw(harmonic, count, *, family="odd_harmonic", b_harmonic=None, seed=0, first=0, isotropic=False):
    parameters = {"b_harmonic": b_harmonic, "angles": "isotropic" if isotropic else "flat"}
    return family_with(family, parameters).draw(seed, harmonic, first, count)


def random_loops(harmonic, count, first=0, **options):
    halves = (harmonic, options.get("b_harmonic") or harmonic)
    return [
        only_loop(draw(harmonic, 1, first=index, **options), *halves) for index in range(first, first + count)
    ]


def figures(dataset):
    """Those of its report, by name."""
    return {picture.name: picture.figure for picture in pictures_of(dataset)}


def write_yaml(path, settings):
    Path(path).write_text(yaml.safe_dump(settings))
    return str(path)


def command(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def refusal(*arguments):
    """The message of a command that must fail."""
    result = command(*arguments)
    assert result.exit_code == 1, result.output
    assert sum(line.startswith("Error:") for line in result.stderr.splitlines()) == 1
    return result.stderr


@contextmanager
def background(*arguments, module="cosmicloops", **options):
    """A Python module in a process of its own; `output()` gives what it has printed."""
    with open(f"{module}.log", "w") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", module, *map(str, arguments)], stdout=log, stderr=log, **options
        )
    process.output = Path(log.name).absolute().read_text
    try:
        yield process
    finally:
        with suppress(psutil.Error):
            for child in (
                psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
            ):
                child.kill()
        process.kill()
        process.wait()


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def batches_done(store):
    try:
        return cl.status(store).batches_done
    except cl.CosmicLoopsError:
        return 0


def snapshot(directory):
    return {
        file: (file.stat().st_mtime_ns, file.read_bytes())
        for file in Path(directory).rglob("*")
        if file.is_file()
    }


def assert_same_verdicts(store, expected):
    dataset = cl.load(store)
    assert dataset.attrs["complete"]
    assert dataset.verdict.equals(expected.verdict)


def listening_hosts(pid):
    """The addresses on which a process listens."""
    return {
        socket.laddr.ip
        for socket in psutil.Process(pid).net_connections()
        if socket.status == psutil.CONN_LISTEN
    }


def copy_of_package(folder):
    return shutil.copytree(Path(cl.__file__).parent, Path(folder, "cosmicloops").absolute())


def edit_physics(package):
    """Other code, under the same version number."""
    with (package / "physics" / "limits.py").open("a") as file:
        file.write("EDITED = True\n")


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


AWKWARD_WORDS = ['<img src=x onerror="a()">', "$x_{ & {{ 7*7 }} $", "no", "1e3", "=a/b#?%20−α"]


def awkward_scan():
    """Write a family to mine.py, and return a scan of words that mean something to HTML, YAML or LaTeX."""
    Path("mine.py").write_text(
        "import cosmicloops as cl\n"
        "def draw(rng, harmonic, word):\n"
        "    alpha = 0.01 * len(word) + 0.1 * rng.random()  # </pre><hr>\n"
        "    return cl.turok_loop(alpha, 2.0)\n"
    )
    sweep = {"family": "mine:draw", "harmonics": 3, "cutoffs": 0.126, "batches": 2, "batch_size": 1}
    return sweep | {"parameters": {"word": AWKWARD_WORDS}}


def write_the_users_files(folder="."):
    """Those of the page on users' code. Returns the config's path."""
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "mine.py").write_text(code_blocks("how-to/your-code.md", "python")[0])
    Path(folder, "mine.yaml").write_text(code_blocks("how-to/your-code.md", "yaml")[0])
    return str(Path(folder, "mine.yaml"))


def random_polygons(size, count, family="random_walk", **options):
    return family_with(family, options).draw(0, size, 0, count)


def stable_loops_of_all_kinds(count):
    """This many each of odd loops with two N, general loops, random walks and daughters."""
    daughters = [
        each
        for loop in random_loops(12, 1 + count // 2, family="general")
        for each in cl.fragment(loop, 0.05).daughters[:3]
    ]
    kinds = [
        random_loops(3, 4 * count),
        random_loops(11, 25 * count),
        random_loops(4, 8 * count, family="general"),
        random_polygons(5, 25 * count),
        daughters,
    ]
    return [
        loop
        for kind in kinds
        for loop in [each for each in kind if cl.classify(each, 0.05) == cl.Verdict.STABLE][:count]
    ]


def boosted(loop, velocity):
    """The steps (|Δa|, −Δa) and (|Δb|, Δb) are null vectors."""
    gamma, halves = 1 / np.sqrt(1 - velocity @ velocity), []
    for light in (-loop.a, loop.b):
        along = gamma * np.linalg.norm(light, axis=1) + gamma**2 / (1 + gamma) * light @ velocity
        halves.append(light + np.outer(along, velocity))
    return cl.polygon_loop(-halves[0], halves[1])


def inscribed(loop, segments):
    piece = piece_of(loop)
    grids = (np.union1d(np.linspace(0, piece.length, segments + 1), kinks) for kinks in piece.kink_places())
    a, b = (np.diff(each, axis=0) for each in piece.displacements(*grids))
    closed = cl.polygon_loop(*(half / np.linalg.norm(half, axis=1).sum() for half in (a, b)))
    return cl.polygon_loop(closed.a, closed.b)  # now exact, with no rounding to allow for


def lattice_loop(rng, steps):
    """Each half is a closed walk of unit steps along the axes."""
    halves = (np.eye(3)[rng.integers(3, size=steps // 2)] for _ in range(2))
    return cl.polygon_loop(*(rng.permutation(np.vstack([half, -half])) for half in halves))


NEED_SLURM = ("Submission", "submit")


def run_examples(name):
    """Run those in the docstrings of a public name and of its members."""
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(cl, name), name, globs={"cl": cl}):
        runner.run(example)
    assert runner.tries and not runner.failures


def assert_same_results(first, second):
    """A batch's list of daughters may have been summed in another order."""
    xr.testing.assert_allclose(first, second, rtol=1e-12)
