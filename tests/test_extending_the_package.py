"""The family and the quantity of docs/development.md, added to a copy of the package as that page says."""

import subprocess
import sys

import pytest

from helpers import DATA, ROOT, code_blocks, copy_of_package

pytestmark = pytest.mark.slow

SCRIPT = """
import re
import shutil
import sys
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

measured = cl.run(config | {"measure": ["lorentz", "daughters"]}, "thin.zarr")
assert measured.format_version == 4
np.testing.assert_allclose([measured.lorentz_factor.mean(), measured.mean_lorentz_factor_stable.item()], 1)
rows = cl.daughters(measured)
np.testing.assert_allclose(rows.lorentz_factor, (1 - rows.speed**2) ** -0.5)
mean = measured.mean_daughter_lorentz_factor.item()
assert mean == pytest.approx(rows.lorentz_factor.mean()) and mean > 1.1
report = cl.report("thin.zarr")
printed, error = map(float, report.partition("errors, over the daughters")[2].split()[6:9:2])
assert "slab of thickness 0.2" in report and "mean_lorentz_factor_stable" in report
assert abs(printed - mean) < error / 10
assert error == pytest.approx(measured.mean_daughter_lorentz_factor_error.item(), rel=0.05)

parent = rows.parent[rows.speed.idxmax()]
loop = cl.sweep_loop(measured, 4, *divmod(parent, 100))
table = cl.tabulate([loop], measure="lorentz", rows="daughters", cutoff=0.1, workers=1)
np.testing.assert_allclose(table.lorentz_factor, rows[rows.parent == parent].lorentz_factor)

small = config | {"batches": 1, "batch_size": 20, "parameters": {"thickness": [0.2, 0.4]}}
scan = cl.run(small | {"measure": ["lorentz", "fragments"]}, "scan.zarr")
assert (scan.mean_daughter_lorentz_factor > 1).all() and "mean_lorentz_factor" in cl.report(scan)


def store_size(measure):
    return float(re.search(r"size: +about ([\\d.]+)GB", cl.dry_run(huge | {"measure": measure}))[1])


huge = config | {"batches": 10**6, "family": "scherrer_press", "parameters": {"segments": 8}}
assert store_size(["daughters", "lorentz"]) > 1.03 * store_size(["daughters"])

sys.path.append(sys.argv[1])
from write_reference import variables_page

page = " ".join(variables_page())
assert all(f"`{name}`" in page for name in ("mean_lorentz_factor_stable", "daughter_lorentz_factor"))


def lorentz_factor(loop):
    return 2.0


assert cl.run(config | {"measure": lorentz_factor}, "own.zarr").mean_lorentz_factor.item() == 2

for archive in ("format-1", "format-3", "format-3-lives"):
    shutil.unpack_archive(Path(sys.argv[2], f"{archive}.zip"), f"{archive}.zarr")
    assert cl.status(f"{archive}.zarr").complete and cl.load(f"{archive}.zarr").attrs["complete"]
"""


def test_a_family_and_a_quantity_each_take_one_file_and_one_line():
    package = copy_of_package(".")
    additions = [("families", "slab", "Slab"), ("measures/quantities", "lorentz", "Lorentz")]
    for (folder, module, name), code in zip(additions, code_blocks("development.md", "python"), strict=True):
        (package / folder / f"{module}.py").write_text(code)
        registry = package / folder.removesuffix("/quantities") / "registry.py"
        registry.write_text(
            registry.read_text().replace("_CLASSES = (", f'_CLASSES = (\n    "{module}:{name}",')
        )
    done = subprocess.run([sys.executable, "-c", SCRIPT, ROOT / "docs", DATA], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
