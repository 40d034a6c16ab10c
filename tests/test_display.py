"""What a person sees at a prompt, in a notebook and in a terminal."""

import io
import json
import re
import sys
from pathlib import Path

import pytest
from IPython.core.interactiveshell import InteractiveShell
from IPython.lib.pretty import pretty

import cosmicloops as cl
from cosmicloops.support.progress import Progress
from helpers import SMALL, refusal


def test_a_verdict_prints_as_a_word_and_is_still_a_number():
    verdict = cl.Verdict.INTERSECTING
    assert (str(verdict), f"{verdict}") == ("intersecting", "intersecting")
    assert (verdict, f"{verdict:d}", f"{verdict:3}", json.dumps(verdict)) == (2, "2", "  2", "2")


def test_results_display_as_they_print(store):
    texts = [cl.report(store), cl.dry_run(SMALL | {"batches": 5})]
    assert all(isinstance(text, str) for text in texts)
    submission = cl.Submission(store, "81", Path("driver.log"))
    for result in [*texts, cl.status(store), cl.inspect(cl.turok_loop(0.3, 2.0)), submission]:
        assert repr(result) == pretty(result) == str(result) and "\n" in repr(result)


CELL = """
def size(loop):
    if loop.a[0, 0, 0] > 0.99:
        return 1 / 0
    return 1
"""


def test_an_error_in_a_cell_names_the_cell_and_a_keyword(monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # IPython replaces it.
    monkeypatch.setenv("IPYTHONDIR", ".")
    shell = InteractiveShell()
    shell.run_cell(CELL.lstrip())
    with pytest.raises(cl.CosmicLoopsError) as raised:
        cl.run(SMALL | {"harmonics": 3, "batches": 40, "measure": shell.user_ns["size"]}, workers=1)
    assert str(raised.value).startswith("Your cell, line 3, in size: ZeroDivisionError")
    assert "accept_changed_code=True" in str(raised.value) and "--" not in str(raised.value)


def test_a_mend_is_given_as_flags_to_a_command_and_as_keywords_in_python(store):
    assert re.search(r"--harmonic 9 --batch \d --index \d+", refusal("inspect", store))
    with pytest.raises(cl.CosmicLoopsError, match=r"harmonic=9, batch=\d, index=\d+"):
        cl.inspect(store)


def test_the_bar_counts_whole_loops(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := io.StringIO())
    terminal.isatty = lambda: True
    bar = Progress(shown=True)
    bar.update(40, 8000, "")
    bar.close()
    assert "40 of 8,000 loops" in terminal.getvalue()


@pytest.mark.parametrize("measure", [[], ["cusps"], ["cusps", "fragments", "daughters"]])
def test_a_printed_dataset_shows_results_and_no_bookkeeping(measure):
    dataset = cl.run(SMALL | {"harmonics": 3, "batches": 1, "batch_size": 5, "measure": measure}, workers=1)
    shown = re.findall(r"^    (\w+) +\(", str(dataset).split("Data variables")[1], re.MULTILINE)
    assert shown[0] == "p_stable" and "verdict" in shown and ("mean_cusps" in shown) == bool(measure)
    assert not [name for name in shown if name.endswith("checksum") or name == "done"]
