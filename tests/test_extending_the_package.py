"""The family and the measure of docs/development.md, added to a copy of the package as that page says."""

import subprocess
import sys

import pytest

from helpers import code_blocks, copy_of_package

pytestmark = pytest.mark.slow

SCRIPT = """
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import cosmicloops as cl

config = {"family": "slab", "parameters": {"thickness": 0.2}, "harmonics": 4, "cutoffs": 0.1, "batches": 2}
thin = cl.run(config, "thin.zarr")
loop = cl.sweep_loop(thin, 4, 1, 7)
assert loop.a.shape == (4, 3) and np.abs(loop.a[:, 2]).max() * loop.scale < 0.3
assert 0 < thin.p_stable.item() < 1

other = config | {"parameters": {"thickness": 1}}
with pytest.raises(cl.CosmicLoopsError, match="thickness is 0.2 and not 1"):
    cl.run(other, "thin.zarr")
thick = cl.run(other | {"seed": 1}, "thick.zarr")
with pytest.raises(cl.CosmicLoopsError, match="thickness is 1.0 and not 0.2"):
    cl.load("thin.zarr", "thick.zarr")
for parameters, message in [({"thickness": 2}, "should be less"), ({"thicknes": 1}, "did you mean")]:
    with pytest.raises(cl.CosmicLoopsError, match=message):
        cl.run(config | {"parameters": parameters}, "bad.zarr")

for file in shutil.copytree("thin.zarr", Path("forged.zarr")).rglob(".z*"):
    file.write_text(re.sub(r"(thickness[^:]*:)0[.]2", r"\\g<1>0.3", file.read_text()))
with pytest.raises(cl.CosmicLoopsError, match="edited"):
    cl.load("forged.zarr")

measured = cl.run(config | {"measure": "extent"}, "thin.zarr")
assert measured.extent.sel(batch=1, loop=7).values.item() == pytest.approx(loop.axes[0])
assert measured.mean_extent.item() == pytest.approx(measured.extent.values.mean())
report = cl.report("thin.zarr")
mean, error = map(float, report.partition("mean_extent")[2].split()[2:5:2])
assert "slab of thickness 0.2" in report and abs(mean - measured.mean_extent.item()) < error / 10
assert error == pytest.approx(measured.mean_extent_error.item(), rel=0.05)


def extent(loop):
    return 1.0


assert cl.run(config | {"measure": extent}, "own.zarr").mean_extent.item() == 1
"""


def test_a_family_and_a_measure_each_take_one_file_and_one_line():
    package = copy_of_package(".")
    additions = [("families", "slab", "Slab"), ("study/measures", "extent", "Extent")]
    for (folder, module, name), code in zip(additions, code_blocks("development.md", "python"), strict=True):
        (package / folder / f"{module}.py").write_text(code)
        registry = package / folder / "registry.py"
        registry.write_text(
            registry.read_text().replace("_CLASSES = (", f'_CLASSES = (\n    "{module}:{name}",')
        )
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
