"""The public names, as Python, an editor and a type checker see them."""

import dataclasses
import inspect
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import cosmicloops as cl
from helpers import DATA, ROOT

SCRIPT = """
from typing import assert_type

import xarray as xr

import cosmicloops as cl

ds = assert_type(cl.run({"harmonics": 3, "cutoffs": 0.1, "batches": 1}), xr.Dataset)
loop = assert_type(cl.sweep_loop(ds, 3, 0, 0), cl.Loop | cl.Polygon | cl.Fragment)
assert_type(cl.classify(loop), cl.Verdict)
assert_type(cl.find_crossings(loop), cl.Findings[cl.Crossing])
assert_type(cl.find_cusps(loop)[0], cl.Cusp)
cascade = assert_type(cl.fragment(loop), cl.Cascade)
assert_type((cascade.daughters[0], cascade.splits[0]), tuple[cl.Fragment, cl.Split])
assert_type((cl.status("a"), cl.inspect(loop)), tuple[cl.Status, cl.Inspection])
assert_type(cl.submit("a", cluster="b"), cl.Submission)
"""
RELEASED = json.loads((DATA / "public-names.json").read_text())


@pytest.mark.slow
def test_a_script_type_checks_against_the_installed_package_and_a_misspelling_does_not():
    python = [sys.executable, "-m"]
    subprocess.run([*python, "hatchling", "build", "-t", "wheel", "-d", Path.cwd()], cwd=ROOT, check=True)
    zipfile.ZipFile(next(Path().glob("*.whl"))).extractall("site")
    Path("good.py").write_text(SCRIPT)
    Path("bad.py").write_text("import cosmicloops as cl\n\ncl.clasify(cl.turok_loop(0.5))\ncl.classify(1)\n")
    checked = subprocess.run(
        [*python, "mypy", "--strict", "good.py", "bad.py"],
        env={"PYTHONPATH": str(Path("site").absolute())},  # mypy takes these for installed packages
        capture_output=True,
        text=True,
    )
    errors = [line for line in checked.stdout.splitlines() if ": error: " in line]
    assert [line.split(": ")[0] for line in errors] == ["bad.py:3", "bad.py:4"], checked.stdout
    assert 'maybe "classify"' in errors[0]


def test_every_name_is_offered_and_resolves():
    assert set(RELEASED) == set(cl.__all__) <= set(dir(cl))
    assert [getattr(cl, name).__name__ for name in cl.__all__] == cl.__all__


@pytest.mark.parametrize("name", RELEASED)
def test_every_released_argument_and_attribute_is_still_there(name):
    """A keyword has a star before it. Any other argument must keep its place too."""
    offered = getattr(cl, name)
    if inspect.isclass(offered):
        fields = dataclasses.fields(offered) if dataclasses.is_dataclass(offered) else ()
        assert set(RELEASED[name]) <= {*dir(offered), *(each.name for each in fields)}
        return
    parameters = inspect.signature(offered).parameters
    by_place = [each for each in RELEASED[name] if not each.startswith("*")]
    assert list(parameters)[: len(by_place)] == by_place
    assert {each.lstrip("*") for each in RELEASED[name]} <= set(parameters)
    later = [
        each for key, each in parameters.items() if key not in by_place and f"*{key}" not in RELEASED[name]
    ]
    assert all(each.default is not each.empty for each in later)


def test_the_command_starts_without_the_large_libraries():
    code = "import sys, cosmicloops.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "xarray", "distributed", "pydantic"} & set(loaded)


def modules_after(code):
    listing = f"import sys, cosmicloops as cl; {code}; print(*sys.modules)"
    return subprocess.run(
        [sys.executable, "-c", listing], capture_output=True, text=True, check=True
    ).stdout.split()


def test_reading_a_store_loads_no_compiler(store):
    assert "numba" not in modules_after(f"cl.load('{store}'); cl.status('{store}')")


def test_judging_a_loop_loads_no_library_of_tables(kernels):
    assert "pandas" not in modules_after("cl.classify(cl.turok_loop(0.3, 2.0))")
