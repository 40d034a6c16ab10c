"""Users' functions that would give wrong numbers in silence, or end or hang a run."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

import cosmicloops as cl
from helpers import DATA, command, refusal, snapshot, write_yaml

SWEEP = {
    "seed": 3,
    "family": "mine:draw",
    "harmonics": [3, 7],
    "cutoffs": 0.126,
    "batches": 3,
    "batch_size": 20,
}
HEAD = """import os
import numpy as np
import cosmicloops as cl

def loop_of(source, harmonic, width=np.pi):
    theta = source.uniform(0, np.pi, (2, harmonic // 2))
    phi = source.uniform(-width, width, (2, harmonic // 2))
    tilt = source.uniform(-width, width)
    return cl.odd_harmonic_loop(theta_a=theta[0], phi_a=phi[0], theta_b=theta[1], phi_b=phi[1], tilt=tilt)

def draw(rng, harmonic):
    return loop_of(rng, harmonic)
"""
FROM_A_FILE = "loop_of(rng, harmonic, dict(np.loadtxt('widths.txt'))[harmonic])"
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("kernels")]


def sweep(drawn="loop_of(rng, harmonic)", more="", **keys):
    """A config whose family returns the expression `drawn`, in a file that ends with `more`."""
    text = HEAD.replace("return loop_of(rng, harmonic)", f"return {drawn}") + more
    Path("mine.py").write_text(text, encoding="utf-8")
    return write_yaml("sweep.yaml", SWEEP | keys)


def run(*arguments, **variables):
    """The command in a process of its own."""
    words = [sys.executable, "-P", "-m", "cosmicloops", "run", *arguments]
    return subprocess.run(
        words, env=os.environ | variables, capture_output=True, encoding="utf-8", timeout=300
    )


def widths(at_7):
    Path("widths.txt").write_text(f"3 3.1\n7 {at_7}\n")


@pytest.mark.parametrize(
    ("drawn", "words"),
    [
        (
            "loop_of(np.random.default_rng(42), harmonic)",
            "no random number from its first argument at harmonic 3",
        ),
        (
            "loop_of(rng if harmonic == 3 else np.random.default_rng(harmonic), harmonic)",
            "at harmonic 7, so every",
        ),
        ("loop_of(rng if harmonic == 3 else np.random, harmonic)", "two calls for loop 0 of harmonic 7"),
        ("loop_of(rng, harmonic, 3 + (harmonic > 3) / next(CALLS))", "two calls for loop 0 of harmonic 7"),
    ],
    ids=["its own seed", "its own seed at one N", "global randomness at one N", "a counter at one N"],
)
def test_a_family_that_does_not_follow_its_generator_starts_nothing(drawn, words):
    assert words in refusal("run", sweep(drawn, "CALLS = iter(range(1, 10**6))"))
    assert not Path("sweep.zarr").exists()


def test_a_measure_that_is_random_at_one_harmonic_starts_nothing():
    more = "def noise(loop):\n    return np.random.rand() if len(loop.a) > 3 else 1"
    assert "Seed any random numbers" in refusal("run", sweep(more=more, measure="mine:noise"))
    assert not Path("sweep.zarr").exists()


def test_a_family_that_draws_and_then_forgets_the_numbers_gets_a_warning():
    result = command("run", sweep("[rng.random(), cl.turok_loop(0.3, 2)][1]"))
    assert result.exit_code == 0 and "it drew the same loop every time" in result.stderr


@pytest.mark.parametrize(
    "drawn", ["loop_of(rng.spawn(1)[0], harmonic)", "cl.turok_loop(0.3 if rng.random() < 0.9 else 0.6, 2)"]
)
@pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")
def test_a_family_may_spawn_generators_or_often_repeat_a_loop(drawn):
    assert cl.run(sweep(drawn), workers=1).attrs["complete"]


@pytest.mark.parametrize(
    "keys", [{}, {"family": "odd_harmonic", "measure": "mine:late"}], ids=["family", "measure"]
)
def test_randomness_that_the_trial_cannot_see_is_caught_by_a_task(keys):
    drawn = "loop_of(np.random if os.path.exists('sweep.zarr') else rng, harmonic)"
    more = "def late(loop):\n    return np.random.rand() if os.path.exists('sweep.zarr') else 0"
    # The first task passes the check that a worker makes as it starts, so only its own checks are left.
    more += "\nexists, calls = os.path.exists, iter(range(10**6))"
    more += "\nos.path.exists = lambda name: exists(name) and (name != 'sweep.zarr' or next(calls) > 0)"
    assert "gave different results" in refusal("run", sweep(drawn, more, **keys), "--workers", 1)
    assert cl.status("sweep.zarr").batches_done == 0


def test_a_data_file_that_changes_during_the_run_stops_it():
    widths(3.1)
    edit = (
        "def edit(loop):\n    if os.path.exists('sweep.zarr'): open('widths.txt', 'w').write('3 3.1\\n7 3.0')"
    )
    config = sweep(FROM_A_FILE, f"{edit}\n    return 1", measure="mine:edit")
    assert "mine:draw gives other values on a worker" in refusal("run", config, "--workers", 1)
    assert not xr.open_zarr("sweep.zarr").done.sel(harmonic=7).any()


def test_a_changed_data_file_is_noticed_wherever_it_could_mislead():
    widths(3.1)
    held = cl.run(sweep(FROM_A_FILE), workers=1)
    loop, before = cl.sweep_loop(held, 7, 1, 5), snapshot("sweep.zarr")
    assert cl.classify(loop) == held.verdict.sel(harmonic=7, batch=1, loop=5).values.item()
    widths(3.09)  # which changes hardly any verdict
    for keys in ({"batches": 4}, {"harmonics": 3, "batches": 4}, {}):
        text = refusal("run", sweep(FROM_A_FILE, **keys), "--accept-changed-code")
        assert "no longer gives" in text and "at harmonic 7. Data or a library" in text
    assert snapshot("sweep.zarr") == before
    with pytest.raises(cl.CosmicLoopsError, match="does not draw the loops of this sweep at harmonic 7"):
        cl.sweep_loop(held, 7, 1, 5)
    place = ["--harmonic", 7, "--batch", 1, "--index", 5, "--family", "mine:draw"]
    assert "does not draw the loops" in refusal("inspect", "sweep.zarr", *place)
    cl.run(sweep(FROM_A_FILE, seed=4), "other.zarr", workers=1)
    assert "or other data" in refusal("report", "sweep.zarr", "other.zarr")

    widths(1.0)
    shutil.rmtree("sweep.zarr")
    cl.run(sweep(FROM_A_FILE), workers=1)
    with pytest.raises(cl.CosmicLoopsError, match="been replaced"):
        held.verdict.sel(harmonic=7).load()


def test_a_held_dataset_never_reads_the_values_of_another_measure():
    more = "def height(loop):\n    return {} * loop.a[0, 0, 0]"
    held = cl.run(sweep(more=more.format(1), measure="mine:height"), workers=1)
    shutil.rmtree("sweep.zarr")
    cl.run(sweep(more=more.format(2), measure="mine:height"), workers=1)
    assert held.verdict.all()  # these are still the same
    with pytest.raises(cl.CosmicLoopsError, match="been replaced"):
        held.height.load()


def test_a_spline_that_changes_only_rare_loops_is_noticed_in_the_stored_ones():
    """Of seed 0, the loops that the store keeps as probes all have a size under 0.97."""
    more = """from scipy.interpolate import make_interp_spline
SPLINE = make_interp_spline([-1, 0.97, 1], [0, 1, {}], k=1)
def height(loop):
    return SPLINE(np.sin(1000 * loop.a[0, 0, 0]))
"""
    keys = {"harmonics": 3, "measure": "mine:height", "batches": 5}
    first = cl.run(sweep(more=more.format(1), **keys), workers=1)
    probes = json.loads(first.attrs["code"])[1]["probes"]["3"]
    assert max(probes) < [1] and (first.height == 1).any()
    assert "gave this store for loop" in refusal("run", sweep(more=more.format(2), **keys | {"batches": 6}))


def test_sweep_loop_takes_any_selection_and_a_pool():
    cl.run(sweep(measure="cusps"), "3.zarr", workers=1)
    pool = cl.load("3.zarr", cl.run(sweep(measure="cusps", seed=4), "4.zarr").attrs["source"][2:-2])
    expected = cl.sweep_loop(cl.load("4.zarr"), 7, 1, 5).a
    one = pool.sel(harmonic=7, batch=4, loop=5, cutoff=0.126)
    for part in (pool, one, pool.sel(loop=[9, 5]), pool.drop_vars("verdict")):
        assert np.array_equal(cl.sweep_loop(part, 7, 4, 5).a, expected)
    with pytest.raises(cl.CosmicLoopsError, match="does not draw"):
        cl.sweep_loop(one.assign(n_cusps=one.n_cusps + 2), 7, 4, 5)


CACHED = """import numba
from constants import SCALE

@numba.njit(cache=True)
def scaled(x):
    return SCALE * x

def scale(loop):
    return scaled(1.0)
"""


def test_a_users_numba_cache_is_neither_read_nor_written():
    config = sweep(more=CACHED, measure="mine:scale", harmonics=3, batches=1)
    Path("constants.py").write_text("SCALE = 1")
    subprocess.run([sys.executable, "-B", "-c", "import mine; mine.scale(0)"], check=True)
    cache = snapshot("__pycache__")
    Path("constants.py").write_text("SCALE = 2")
    assert cache and (cl.run(config, workers=1).scale == 2).all() and snapshot("__pycache__") == cache


def test_submitted_code_runs_as_it_was_whatever_numba_has_cached_since():
    """This is the command that the submitted job runs."""
    from cosmicloops.study.config_reading import read_config

    Path("constants.py").write_text("SCALE = 1")
    config = sweep(more=CACHED, measure="mine:scale", harmonics=3, batches=1)
    Path("code.json").write_text(read_config(config).code.text)
    sweep(more=CACHED.replace("SCALE * x", "SCALE * x * 7"), measure="mine:scale", harmonics=3, batches=1)
    subprocess.run([sys.executable, "-B", "-c", "import mine; mine.scale(0)"], check=True)
    assert command("run", config, "--code=code.json").exit_code == 0
    assert (cl.load("sweep.zarr").scale == 1).all()


def test_dicts_built_from_sets_pool_and_resume():
    more = """AXES = {name: "xyz".index(name[1]) for name in {"px", "py", "pz"}}
def place(loop):
    return {name: loop.position(1, 0)[axis] for name, axis in AXES.items()}
"""
    config = sweep(more=more, measure="mine:place", harmonics=3, batches=1)
    assert run(config, "--store", "a.zarr", PYTHONHASHSEED="1").returncode == 0
    config = sweep(more=more, measure="mine:place", harmonics=7, batches=1)
    assert run(config, "--store", "b.zarr", PYTHONHASHSEED="2").returncode == 0
    a, b = cl.load("a.zarr"), cl.load("b.zarr")
    assert len({tuple(json.loads(each.attrs["code"])[1]["quantities"]) for each in (a, b)}) == 2
    pool = cl.load("a.zarr", "b.zarr")
    assert pool.px.sel(harmonic=[7]).equals(b.px) and pool.mean_py.sel(harmonic=[3]).equals(a.mean_py)
    pool.to_zarr("copy.zarr", zarr_format=2)
    assert cl.load("copy.zarr").px.equals(pool.px)
    assert run(config, "--store", "a.zarr", PYTHONHASHSEED="2").returncode == 0


POOL = """import ctypes, multiprocessing
from concurrent.futures import ProcessPoolExecutor

def ends(loop):
    if {when}:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            open("pool", "w").write(str(pool.submit(os.getpid).result()))
            {end}
    return 1
"""


@pytest.mark.parametrize("when", ["len(loop.a) > 3", "os.path.exists('sweep.zarr')"], ids=["trial", "task"])
@pytest.mark.parametrize(
    ("end", "words"),
    [("ctypes.string_at(0)", "Segmentation fault"), ("ctypes.CDLL(None).exit(0)", "exit status 0")],
)
def test_code_that_ends_its_process_gets_one_message_and_leaves_nothing_running(when, end, words):
    text = refusal("run", sweep(more=POOL.format(when=when, end=end), measure="mine:ends"), "--workers", 1)
    assert f"mine:ends ended its process ({words})" in text
    left = [each for each in psutil.process_iter(["status"]) if each.pid == int(Path("pool").read_text())]
    assert (
        all(each.info["status"] == psutil.STATUS_ZOMBIE for each in left)
        or not psutil.wait_procs(left, 10)[1]
    )


def test_an_exit_at_import_ends_no_command():
    cl.run(sweep(batches=1), workers=1)
    config = sweep(more="os._exit(0)")
    for words in (["run", config], ["run", config, "--dry-run"], ["inspect", "sweep.zarr"]):
        place = ["--harmonic", 3, "--batch", 0, "--index", 0, "--family", "mine:draw"]
        assert "mine:draw ended its process" in refusal(*words, *(place if "inspect" in words else ()))


def test_a_child_is_no_rank_of_its_parents_mpi_job(monkeypatch):
    variables = ["PMI_FD", "PMI_RANK", "PMIX_NAMESPACE", "OMPI_COMM_WORLD_RANK"]
    for name in variables:
        monkeypatch.setenv(name, "1")
    assert cl.run(sweep(more=f"assert not os.environ.keys() & {variables}", batches=1)).attrs["complete"]


def test_a_change_of_directory_moves_only_the_users_own_paths():
    Path("data").mkdir()
    Path("data/widths.txt").write_text("3 3.1\n7 3.1\n")
    here, config = Path.cwd(), sweep(FROM_A_FILE, "os.chdir('data')")
    assert command("run", config, "--store", "here.zarr").exit_code == 0
    cl.sweep_loop(cl.load("here.zarr"), 7, 0, 0, family="mine:draw")
    assert Path.cwd() == here and Path("here-report").exists() and os.listdir("data") == ["widths.txt"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("np.loadtxt('absent.txt')", "data files are not sent with the code"),
        ("import pickle; pickle.dumps(lambda: 1)", "could not be pickled"),
        ("open('greek.txt').read()", "the locale's encoding"),
        ("import not_installed", "install it for"),
        ("np.zeros(10**15)", "more memory"),
    ],
)
def test_a_cause_outside_the_function_is_named(monkeypatch, line, words):
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    Path("greek.txt").write_text("σ", encoding="utf-8")
    more = f"def size(loop):\n    print('σ is only printed')\n    {line}"
    text = refusal("run", sweep(more=more, measure="mine:size"))
    assert words in text and "Mend the function" not in text and "line 15" in text


@pytest.fixture
def released():
    """Two stores that version 0.2 made on Python 3.11, with the code and the data that it ran."""
    shutil.unpack_archive(DATA / "users-code.zip")
    return {"measure": "mine:place", "measure_stable": "mine:first"}


def test_a_released_store_resumes_and_pools_with_unchanged_code(released):
    config, before = SWEEP | released, snapshot("3.zarr")
    Path("mine.py").write_text("# A new comment.\n" + Path("mine.py").read_text())
    assert cl.run(config, "3.zarr").attrs["complete"] and snapshot("3.zarr") == before
    assert cl.sweep_loop(cl.load("3.zarr"), 7, 2, 19) and (cl.load("3.zarr", "4.zarr").n_loops == 120).all()
    more = config | {"batches": 4, "harmonics": [3, 5, 7]}
    old, new = (cl.run(more, name, workers=1).drop_vars("place_checksum") for name in ("3.zarr", "new.zarr"))
    xr.testing.assert_allclose(old, new)  # that checksum follows the order of a set
    assert cl.load("3.zarr", "4.zarr").equals(cl.load("3.zarr", "4.zarr", "3.zarr"))
    assert (cl.load("new.zarr", "4.zarr").n_loops.sel(harmonic=7) == 140).all()


def test_a_released_store_refuses_changed_code_or_data(released):
    config, text = write_yaml("sweep.yaml", SWEEP | released | {"batches": 4}), Path("mine.py").read_text()
    Path("mine.py").write_text(text.replace("loop.position(1, 0)", "loop.position(1, 0 * 1)"))
    assert "--accept-changed-code" in refusal("run", config, "--store", "3.zarr")
    Path("mine.py").write_text(text)
    Path("widths.txt").write_text("3 3.1\n5 3.1\n7 1.0\n")
    assert "of harmonic 7" in refusal("run", config, "--store", "3.zarr")
    with pytest.raises(cl.CosmicLoopsError, match="does not draw"):
        cl.sweep_loop(cl.load("3.zarr"), 7, 0, 0, family="mine:draw")


def test_a_new_record_has_the_kind_of_digest_without_which_version_0_2_cannot_load_it():
    def height(loop):
        return loop.position(0, 0)[2]

    dataset = cl.run({"harmonics": 3, "cutoffs": 0.1, "batches": 1, "batch_size": 2, "measure": height})
    (record,) = json.loads(dataset.attrs["code"])
    assert [len(digest) for digest in record["digests"]] == [3]
