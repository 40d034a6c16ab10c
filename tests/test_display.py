"""What a person sees at a prompt, in a notebook and in a terminal."""

import json
from pathlib import Path

from IPython.lib.pretty import pretty

import cosmicloops as cl
from helpers import SMALL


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
