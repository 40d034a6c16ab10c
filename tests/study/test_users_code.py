"""Users' own families and measures."""

import importlib
import itertools
import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import cosmicloops as cl
from helpers import (
    ROOT,
    SMALL,
    background,
    code_blocks,
    command,
    has_ended,
    refusal,
    snapshot,
    wait_for,
    write_the_users_files,
    write_yaml,
)

TINY = {"seed": 3, "harmonics": [3, 4], "cutoffs": [0.1, 1.0], "batches": 2, "batch_size": 10}
MINE = """import os
import numpy as np
import cosmicloops as cl

def draw(rng, harmonic):
    return cl.turok_loop(rng.uniform(), rng.uniform(-3, 3))

def height(loop):
    return loop.a[0, 1, 2]
"""
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("kernels")]


def sweep(text=MINE, **keys):
    Path("mine.py").write_text(text)
    return write_yaml("sweep.yaml", TINY | {"family": "mine:draw", "measure": "mine:height"} | keys)


def test_the_page():
    config = write_the_users_files("elsewhere")
    assert "Mean size" in command("run", config).stdout and Path("mine-report/mean_size.png").exists()
    shutil.copy("elsewhere/mine.py", ".")
    page, mine = {}, runpy.run_path("mine.py")
    exec(code_blocks("how-to/your-code.md", "python")[1], page)
    ds, over = page["ds"], ["batch", "loop"]
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1000, 5, 7)))
    assert np.array_equal(page["loop"].a, mine["draw"](rng, 5).a)
    stored = ds.sel(harmonic=5, batch=0, loop=7)
    assert stored["size"] == mine["size"](page["loop"]) and stored.verdict == cl.classify(page["loop"])
    stable = ds["size"].where(ds.verdict == cl.Verdict.STABLE)
    for name, values in {"mean_size": ds["size"], "mean_size_stable": stable}.items():
        np.testing.assert_allclose(ds[name], values.mean(over))
        np.testing.assert_allclose(ds[f"{name}_error"], values.std(over, ddof=1) / values.count(over) ** 0.5)
        np.testing.assert_allclose(pd.read_csv("mine-report/summary.csv")[name], ds[name].squeeze())
    assert ds.p_intersect.sel(harmonic=3) == pytest.approx(0.86, abs=0.03)  # a separate implementation's


def test_given_functions_of_mixed_loops_on_any_workers():
    def draw(rng, harmonic):
        if rng.uniform() < 0.5:
            return cl.turok_loop(rng.uniform(), 1.0)
        u, angle = np.linspace(0, 2 * np.pi, 40, endpoint=False), rng.uniform(0.3, 2.8)
        a = np.stack([np.cos(harmonic * u), np.sin(harmonic * u), 0 * u], axis=1)
        return cl.Loop.from_samples(
            a, np.stack([np.cos(u), np.cos(angle) * np.sin(u), np.sin(angle) * np.sin(u)], 1)
        )

    def shape(loop):
        is_turok = loop.a[0].any()
        return {"top": len(loop.a), "turok": is_turok, "big": 1e9 + loop.a[0, 1, 2] if is_turok else np.nan}

    config = TINY | {"family": draw, "measure": [shape, "cusps"]}
    ds = cl.run(config, workers=2).load()
    assert ds.equals(cl.run(config | {"batches_per_task": 2}, "other.zarr", workers=1))
    assert all("serve()" not in str(p.cmdline()) for p in psutil.Process().children())
    for index in range(10):
        loop, stored = cl.sweep_loop(ds, 4, 1, index), ds.sel(harmonic=4, batch=1, loop=index, cutoff=0.1)
        assert (stored.top, stored.verdict) == (len(loop.a), cl.classify(loop, 0.1))
    assert set(ds.top.sel(harmonic=4).values.ravel()) == {3, 4}
    np.testing.assert_array_equal(ds.mean_big_count, ds.turok.sum(["batch", "loop"]))
    spread = (ds.big - 1e9).std(["batch", "loop"], ddof=1)
    np.testing.assert_allclose(ds.mean_big_error, spread / ds.mean_big_count**0.5, rtol=1e-5)


def test_each_thread_runs_the_function_in_a_process_of_its_own():
    def meet(loop):
        """Once the sweep has begun, this returns only when two processes are in here."""
        import time

        if Path("sweep.zarr").exists():
            Path(f"{os.getpid()}.here").touch()
            deadline = time.monotonic() + 60
            while len(list(Path().glob("*.here"))) < 2 and time.monotonic() < deadline:
                time.sleep(0.05)
        return 1

    driver = os.getpid()
    cl.run(SMALL | {"measure": meet}, workers=2)
    assert len({int(file.stem) for file in Path().glob("*.here")} - {driver}) == 2


def test_a_stable_only_measure_is_called_once_for_each_stable_loop(store, small):
    def costly(loop):
        assert cl.classify(loop, 1.0) == cl.Verdict.STABLE
        if any(
            frame.name == "measure" for frame in traceback.extract_stack()
        ):  # the sweep's own call, and not a check
            with open("calls", "a") as calls:
                calls.write(".")
        return loop.a[0, 0, 0]

    config = SMALL | {"measure_stable": costly}
    ds = cl.run(config, workers=1).load()
    assert len(Path("calls").read_text()) == small.n_stable.sel(cutoff=0.126).sum()
    assert (ds.costly.notnull() == (ds.verdict == cl.Verdict.STABLE)).all() and "mean_costly" not in ds
    config["cutoffs"] = [0.01, 0.084, 0.126, 1.0]
    ds = cl.run(config, workers=1)
    assert len(Path("calls").read_text()) == ds.n_stable.sel(cutoff=1.0).sum()
    assert ds.equals(cl.run(config, "fresh.zarr")) and "Mean costly" in cl.report(ds)


def test_changed_code():
    first = cl.run(sweep()).load()
    assert "def height" in json.loads(first.attrs["code"])[1]["source"]
    before = snapshot("sweep.zarr")
    harmless, harmful = MINE.replace("(-3, 3)", "(-3, abs(3))"), MINE.replace("(-3, 3)", "(-2, 2)")
    assert "--accept-changed-code" in refusal("run", sweep(harmless, batches=3))
    assert "no longer gives" in refusal("run", sweep(harmful), "--accept-changed-code")
    assert "--recompute height" in refusal(
        "run", sweep(MINE.replace("1, 2]", "1, 1]")), "--accept-changed-code"
    )
    assert "under measure" in refusal("run", sweep(measure=[], measure_stable="mine:height"))
    assert "setting family" in refusal("run", sweep(family="odd_harmonic", harmonics=3))
    Path("moved.py").write_text("# new words\n" + MINE)
    assert cl.run(sweep(), scheduler="not-needed.json").equals(first) and snapshot("sweep.zarr") == before

    shutil.copytree("sweep.zarr", "old.zarr")
    cl.run(sweep(harmless), accept_changed_code=True, scheduler="not-needed.json")
    assert cl.run(sweep(harmless, family="moved:draw"), scheduler="not-needed.json").equals(first)
    cl.run(sweep(harmful, seed=4), "unlike.zarr")
    assert "other code for" in refusal("report", "old.zarr", "unlike.zarr")


def test_a_measure_that_is_left_out_waits():
    cl.run(sweep())
    later = cl.run(sweep(measure=[], batches=3))
    assert later.attrs["complete"] and (later.mean_height_count == 20).all() and (later.n_loops == 30).all()
    assert cl.run(sweep(batches=3)).equals(cl.run(sweep(batches=3), "fresh.zarr"))


def test_a_store_that_has_been_through_xarray():
    ds = cl.run(sweep(measure_stable="mine:height", measure=[])).load()
    xr.open_zarr("sweep.zarr").sortby("cutoff", ascending=False).to_zarr("b.zarr", zarr_format=2)
    xr.open_zarr("sweep.zarr").drop_attrs().to_zarr("c.zarr", zarr_format=2)
    assert "a measure height that this config lacks" in refusal("run", sweep(measure=[]), "--store", "c.zarr")
    changed = sweep(
        MINE.replace("return loop", "return 100 * loop"), measure_stable="mine:height", measure=[]
    )
    assert "does not give the results" in refusal("run", changed, "--store", "c.zarr")
    sweep(measure_stable="mine:height", measure=[])
    assert cl.load("b.zarr").equals(ds) and cl.run(
        "sweep.yaml", "c.zarr", scheduler="not-needed.json"
    ).equals(ds)


def test_opening_a_store_runs_none_of_its_code():
    cl.run(sweep())
    Path("mine.py").write_text(MINE + "open('imported', 'w').close()")
    script = """
import cosmicloops as cl
ds = cl.load("sweep.zarr").load()
cl.report(ds), cl.status("sweep.zarr"), cl.stable_loops(ds)
cl.inspect("sweep.zarr", harmonic=3, batch=0, index=0)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "give family='mine:draw'" in result.stderr.splitlines()[-1] and not Path("imported").exists()
    place = ["inspect", "sweep.zarr", "--harmonic", 3, "--batch", 0, "--index", 0, "--family"]
    assert "3/1 loop" in command(*place, "mine:draw").stdout
    Path("other.py").write_text(MINE.replace("(-3, 3)", "(-2, 2)"))
    assert "does not draw the loops" in refusal(*place, "other:draw")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "loop.a[0, 1, 2]",
            "1 / 0",
            "mine.py, line 9, in height: ZeroDivisionError: division by zero. That was for loop 0",
        ),
        ("loop.a[0, 1, 2]", "np.linalg.inv(np.zeros((2, 2)))", "line 9, in height: LinAlgError"),
        ("loop.a[0, 1, 2]", "exit()", "line 9, in height: SystemExit"),
        ("return loop.a", "loop.a", "line 8, in height: it returned None for loop 0"),
        ("loop.a[0, 1, 2]", "1j * loop.drift", "an array of shape (3,)"),
        ("loop.a[0, 1, 2]", "np.ones(2001)", "Return at most 2,000"),
        ("loop.a[0, 1, 2]", "[[1], [2, 3]]", "type list"),
        (
            "loop.a[0, 1, 2]",
            "np.ones(1 + int(abs(loop.a).sum() * 1e6) % 9)",
            "the same shapes for every loop",
        ),
        ("loop.a[0, 1, 2]", "'3'", "type str"),
        ("loop.a[0, 1, 2]", "{'z': 1j}", "type complex under 'z'"),
        ("loop.a[0, 1, 2]", "np.inf", "it returned inf"),
        ("loop.a[0, 1, 2]", "{}", "an empty dict"),
        ("loop.a[0, 1, 2]", "np.random.rand()", "different results"),
        ("loop.a[0, 1, 2]", "{'../x': 1}", "'../x' cannot name a variable"),
        ("loop.a[0, 1, 2]", "{'P_stable': 1}", "a name that cosmicloops uses"),
        ("loop.a[0, 1, 2]", "{'cusps': 1}", "variable mean_cusps"),
        ("loop.a[0, 1, 2]", "{'x': 1, 'x_error': 2}", "variable mean_x_error, a name that mine:height uses"),
        ("loop.a[0, 1, 2]", "{f'x{n}': 1 for n in range(65)}", "the limit is 64"),
        ("height(loop)", "height()", "line 8, in height: TypeError"),
        ("def height", "def heigth", "did you mean 'heigth'?"),
        ("def height(loop):", "def height(loop)", "mine.py, line 8: SyntaxError"),
        ("import os", "import no_such_thing", "mine.py, line 1: ModuleNotFoundError"),
        ("def height", "cl.run('sweep.yaml')\ndef height", "starts a sweep"),
        ("rng.uniform(),", "2,", "line 6, in draw: InputError: alpha is 2"),
        ("rng.uniform(),", "np.random.rand(),", "from its first argument"),
        ("cl.turok_loop(", "(", "line 5, in draw: it returned a value of type tuple"),
        ("cl.turok_loop(", "cl.Loop(0, ", "arrays of the wrong shape"),
        ("cl.turok_loop(", "cl.Loop(*np.ones((2, 1, 2, 3)), [0, 0, 0]) or (", "is not a unit vector"),
    ],
)
def test_a_fault_on_the_trial_loop_starts_nothing(old, new, message):
    assert message in refusal("run", sweep(MINE.replace(old, new)), "--scheduler", "not-reached.json")
    assert not Path("sweep.zarr").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"family": "yours:draw"}, "there is no yours.py in"),
        ({"family": "mine.draw"}, "write mine:draw"),
        ({"family": "mine:np"}, "is a module"),
        ({"angles": "isotropic"}, "angles: your own family"),
        ({"measure_stable": "cusps"}, "put cusps under measure"),
        ({"measure_stable": "mine:height"}, "two functions are called height"),
        ({"functions": []}, "unknown key"),
    ],
)
def test_a_fault_in_the_config(keys, message):
    assert message in refusal("run", sweep(**keys))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (
            "1 / 0",
            "mine.py, line 10, in height: ZeroDivisionError: division by zero. That was for loop {place}",
        ),
        ("{'other': 1}", "values for other for loop {place}"),
        ("os._exit(3)", "ended its process (exit status 3)"),
    ],
)
def test_a_fault_on_a_worker_names_the_loop_and_can_be_mended(fault, message):
    rng = np.random.default_rng(np.random.SeedSequence(3, spawn_key=(1000, 4, 17)))
    faulty = MINE.replace(
        "    return loop",
        f"    if loop.a[2, 0, 0] == {rng.uniform()}:\n        return {fault}\n    return loop",
    )
    text = refusal("run", sweep(faulty), "--workers", 1)
    assert message.format(place="17 of harmonic 4 (batch 1, index 7)") in text and "Traceback" not in text
    assert cl.status("sweep.zarr").batches_done == 3
    if fault == "1 / 0":
        assert cl.run(sweep(), accept_changed_code=True).height.notnull().all()


def test_a_lambda_cannot_name_a_measure():
    with pytest.raises(cl.CosmicLoopsError, match="define it with def"):
        cl.run(SMALL | {"measure": [lambda loop: 1]})


def test_the_table_of_angle_measures():
    """Against the rates of a separate implementation, to four standard errors of these 200 loops."""
    script = [sys.executable, ROOT / "examples" / "angle_measures.py", "2"]
    rows = subprocess.check_output(script, text=True).splitlines()[2:]
    at_3_3 = [float(row.split("|")[3].split("±")[0]) for row in rows]
    assert at_3_3 == pytest.approx([0.325, 0.40, 0.86, 0.18, 0.54, 0.70], abs=0.15)


@pytest.mark.parametrize(
    ("number", "work"), [(signal.SIGKILL, "sum(range(10**12))"), (signal.SIGTERM, "os.system('sleep 300')")]
)
def test_no_process_outlives_the_driver(number, work):
    """The first holds the GIL, and the second starts a process of its own."""
    busy = f"    if os.getpgrp() == os.getpid(): open('busy', 'w').close(); {work}\n    return loop"
    with background("run", sweep(MINE.replace("    return loop", busy)), "--workers", 1) as driver:
        wait_for(Path("busy").exists)
        family = wait_for(
            lambda: len(found := psutil.Process(driver.pid).children(True)) > ("sleep" in work) and found
        )
        driver.send_signal(number)
        driver.wait(60)
        try:
            assert wait_for(lambda: all(map(has_ended, family)), 30)
        finally:
            for process in itertools.filterfalse(has_ended, family):
                process.kill()


def test_workers_compute_what_the_driver_tried(monkeypatch):
    Path("my_settings.py").write_text(
        "import functools\nSCALE = 1\n@functools.cache\ndef scale():\n    return SCALE"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setitem(sys.modules, "my_settings", settings := importlib.import_module("my_settings"))
    settings.SCALE, scale, config = 2, settings.scale, SMALL | {"harmonics": 3, "batches": 1}

    def cached(loop):
        return {"twice": scale(), "masked": np.ma.masked_invalid([np.nan]).mean()}

    def late(loop):
        import my_settings

        return my_settings.SCALE

    ds = cl.run(config | {"measure": cached}, workers=1)
    assert (ds.twice == 2).all() and ds.masked.isnull().all()
    with pytest.raises(cl.CosmicLoopsError, match="other values on a worker"):
        cl.run(config | {"measure": late}, workers=1)


def test_a_pool_needs_the_same_values_and_not_the_same_file():
    text = MINE.replace("loop.a[0, 1, 2]", "loop.a[0, 1, 2] * float(open('scale').read())")
    Path("moved.py").write_text(text)
    for seed, scale, module in ((1, "1", "mine"), (2, "1", "moved"), (3, "100", "mine")):
        Path("scale").write_text(scale)
        cl.run(sweep(text, seed=seed, measure=f"{module}:height", batches=1), f"{seed}.zarr", workers=1)
    assert (cl.load("1.zarr", "2.zarr").mean_height_count == 20).all()
    assert "or other data" in refusal("report", "1.zarr", "3.zarr")


def test_a_stable_only_measure_for_a_family_with_no_stable_loop():
    text = MINE.replace("cl.turok_loop(rng.uniform(), rng.uniform(-3, 3))", "cl.turok_loop(0.0, 1.0)")
    text = text.replace(
        "    return loop", "    assert cl.classify(loop) == cl.Verdict.STABLE\n    return loop"
    )
    config = sweep(text, measure=[], measure_stable="mine:height", harmonics=3, batches=1, batch_size=1)
    assert cl.run(config, workers=1).height.isnull().all()


def test_a_measure_that_never_saved_anything_can_be_rewritten():
    failing = MINE.replace("loop.a[0, 1, 2]", "{'p': 1 / (not os.path.exists('sweep.zarr'))}")
    assert "ZeroDivisionError" in refusal("run", sweep(failing), "--workers", 1)
    assert "p" in xr.open_zarr("sweep.zarr", consolidated=False)
    assert cl.run(sweep(), workers=1).height.notnull().all() and "p" not in xr.open_zarr("sweep.zarr")
