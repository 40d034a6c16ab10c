"""Which edits make a function another function."""

import sys
from pathlib import Path

import pytest

from cosmicloops.usercode.bundle import UserCode
from cosmicloops.usercode.digest import Survey

MINE = """
import argparse
import dataclasses
import functools
import numba
import numpy as np
import scipy.stats
import helper
from tools.shapes import twice

SCALE = 2.0
WEIGHTS = {"a": np.array([1.0, 2.0])}

@dataclasses.dataclass
class Model:
    offset: float = 1.0
    def apply(self, x):
        return x + self.offset

MODEL = Model(5.0)
OPTIONS = argparse.Namespace(cut=0.4)
SPREAD = scipy.stats.norm(0, 17)

@dataclasses.dataclass(slots=True)
class Slotted:
    width: int

SLOTTED = Slotted(19)

@numba.njit
def fast(x):
    return x * 7

@functools.cache
def cached():
    return 11

def size(loop, power=3):
    import late
    from tools import extra
    power += extra.MORE + OPTIONS.cut + SPREAD.var() / 1000 + SLOTTED.width / 100
    parts = [np.sin(x) * SCALE for x in WEIGHTS["a"]]
    return sum(parts) ** power + helper.one() + twice(1) + MODEL.apply(fast(1)) + cached() + late.VALUE
"""
FILES = {
    "mine.py": MINE,
    "helper.py": "def one():\n    return 1\n\ndef unused():\n    return 0\n",
    "late.py": "VALUE = 13\n",
    "tools/shapes.py": "from .numbers import TWO\n\ndef twice(x):\n    return TWO * x\n",
    "tools/extra.py": "MORE = 0\n",
    "tools/numbers.py": "TWO = 2\n",
}


def find(folder, old="", new=""):
    assert any(old in text for text in FILES.values())
    for name, text in FILES.items():
        Path(folder, name).parent.mkdir(exist_ok=True, parents=True)
        Path(folder, name).write_text(text.replace(old, new))
    return UserCode.find(["mine:size"], {}, [Path(folder).absolute()])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("np.sin", "np.cos"),
        ("SCALE = 2.0", "SCALE = 2.000001"),
        ("[1.0, 2.0]", "[1.0, 2.5]"),
        ("power=3", "power=4"),
        ("x + self.offset", "x - self.offset"),
        ("Model(5.0)", "Model(6.0)"),
        ("x * 7", "x * 8"),
        ("return 11", "return 12"),
        ("return 1\n", "return -1\n"),
        ("VALUE = 13", "VALUE = 14"),
        ("TWO = 2", "TWO = 3"),
        ("MORE = 0", "MORE = 1"),
        ("cut=0.4", "cut=0.05"),
        ("0, 17", "0, 18"),
        ("Slotted(19)", "Slotted(20)"),
    ],
)
def test_a_change_to_anything_that_it_uses_counts(old, new):
    before, after = find("a").digest("mine:size"), find("b", old, new).digest("mine:size")
    assert before.bytecode != after.bytecode and before.source != after.source


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("    import late", '    """Words."""\n\n    import late  # more words'),
        ("SCALE = 2.0", "SCALE = 2.0\n\ndef another(loop):\n    return 1"),
        ("return 0", "return 100"),
        ("SCALE = 2.0", "SCALE = 2.0\nvar = 0.3"),
    ],
)
def test_comments_the_folder_and_the_rest_of_the_file_do_not(old, new):
    assert find("a").digest("mine:size") == find("b", old, new).digest("mine:size")


def test_a_function_is_the_same_in_a_cell_and_in_a_file():
    text, cell, file = "def size(loop):\n    return np.sin(loop) if loop else np.cos(0)\n", {}, {}
    exec("import numpy as np", cell)
    exec(text, cell)
    exec(f"import numpy as np\n{text}", file)
    assert Survey(cell["size"]).digest.matches(Survey(file["size"]).digest)


def test_the_text_alone_gives_the_function_and_leaves_no_module_behind(tmp_path):
    def value(code):
        with code.active():
            return code.function("mine:size")(None)

    path, first, second = list(sys.path), find("a"), find("b", "VALUE = 13", "VALUE = 14")
    Path("a").rename("gone")
    assert value(UserCode.from_text(first.text)) == value(first) == pytest.approx(value(second) - 1)
    assert not {"mine", "helper", "late", "tools"} & set(sys.modules) and sys.path == path
