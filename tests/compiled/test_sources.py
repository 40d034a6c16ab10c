from pathlib import Path

import pytest

from cosmicloops.compiled.cache import kernel_source_digest


def write(name, text):
    Path("package", name).parent.mkdir(parents=True, exist_ok=True)
    Path("package", name).write_text(text)


def digest_follows(name):
    write(name, "LIMIT = 1\n")
    before = kernel_source_digest(Path("package"))
    write(name, "LIMIT = 2\n")
    return kernel_source_digest(Path("package")) != before


@pytest.mark.parametrize(
    "statement",
    [
        "from cosmicloops.compiled.jit import entry",
        "from ..compiled import jit",
        "from cosmicloops import (\n    errors,\n    compiled,\n)",
        "import math, \\\n    numba",
        "def late():\n    from numba import njit",
    ],
)
def test_a_new_folder_with_kernels_is_covered_to_any_depth(statement):
    write("future/deep/kernels.py", statement)
    assert digest_follows("future/deep/er/constants.py")
    assert not digest_follows("reports/text.py")


def test_what_kernels_import_is_covered_at_any_remove():
    write("future/kernels.py", "import numba\nfrom cosmicloops.limits import LIMIT")
    write("limits.py", "from .units.lengths import LIMIT")
    assert digest_follows("units/lengths.py")


def test_an_imported_function_is_not_taken_for_a_folder_of_its_name():
    write("future/kernels.py", "from cosmicloops.compiled.lanes import load, store")
    assert not digest_follows("store/writer.py")


def test_an_editors_dangling_lock_is_ignored():
    write("future/kernels.py", "import numba")
    before = kernel_source_digest(Path("package"))
    Path("package/future/.#kernels.py").symlink_to("nowhere")
    assert kernel_source_digest(Path("package")) == before
