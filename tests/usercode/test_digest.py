"""Which edits make a function another function."""

import os
import runpy
import sys
from pathlib import Path

import pytest

from cosmicloops.usercode.bundle import UserCode, code_from_text
from cosmicloops.usercode.digest import describe_function, has_no_new_functions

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
PAIRS = {(1, 2), (2, 3)}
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
    power += extra.MORE + len(PAIRS) + OPTIONS.cut + SPREAD.var() / 1000 + SLOTTED.width / 100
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


def digest(code):
    return code.description("mine:size").digest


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
        ("(2, 3)", "(2, 4)"),
        ("Slotted(19)", "Slotted(20)"),
    ],
)
def test_a_change_to_anything_that_it_uses_counts(old, new):
    assert digest(find("a")) != digest(find("b", old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("    import late", '    """Words."""\n\n    import late  # more words'),
        ("SCALE = 2.0", "SCALE = 2.0\n\ndef another(loop):\n    return 1"),
        ("return 0", "return 100"),
        ("@dataclasses.dataclass\n", "# A comment.\n\n@dataclasses.dataclass\n"),
        ("offset: float = 1.0", "offset: float = 1.0  # a comment"),
        ("def apply(self, x):", "def apply(self, x: float) -> float:"),
        ("SCALE = 2.0", "SCALE = 2.0\nvar = 0.3"),
    ],
)
def test_comments_the_folder_and_the_rest_of_the_file_do_not(old, new):
    assert digest(find("a")) == digest(find("b", old, new))


def test_the_digest_is_the_same_on_every_python():
    """CI runs this on the oldest and the newest. Stores hold such digests, so the value may never change."""
    assert digest(find("a")) == "df41b3c1f6e1a46d"


def test_a_lambda_does_not_change_with_the_rest_of_its_line():
    def described(line):
        Path(name := f"{len(os.listdir())}.py").write_text(f"config = {line}")
        return describe_function(runpy.run_path(name)["config"]["family"])[0]

    first = described("{'batches': 1, 'family': lambda rng, n: n + 1}")
    second = described("{'batches': 2, 'family': lambda rng, n: n + 1}")
    other = described("{'batches': 1, 'family': lambda rng, n: n - 1}")
    assert first.digest == second.digest != other.digest
    assert has_no_new_functions(first.source, second.source) and not has_no_new_functions(
        first.source, other.source
    )


def test_a_function_with_no_text_is_known_by_its_bytecode():
    first, same, other = (describe_function(eval(f"lambda x: x {sign} 1"))[0].digest for sign in "++-")
    assert first == same != other


def test_the_text_alone_gives_the_function_and_leaves_no_module_behind(tmp_path):
    def value(code):
        with code.active():
            return code.function("mine:size")(None)

    path, first, second = list(sys.path), find("a"), find("b", "VALUE = 13", "VALUE = 14")
    Path("a").rename("gone")
    assert value(code_from_text(first.text)) == value(first) == pytest.approx(value(second) - 1)
    assert not {"mine", "helper", "late", "tools"} & set(sys.modules) and sys.path == path
