"""What a terminal is told at the end of a run, and whether the data bear out each sentence."""

import os
import pickle
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.reporting import paper
from cosmicloops.reporting.content import Findings, Overview, Table, compact
from cosmicloops.reporting.findings import findings_of
from cosmicloops.reporting.scan import tables
from cosmicloops.reporting.screen import screen_for
from helpers import SMALL, command, figures

pytestmark = pytest.mark.usefixtures("kernels")


def run(config, store="sweep.zarr"):
    return cl.run(config, store, workers=1, progress=False)


def answers(dataset):
    return " ".join(findings_of(dataset).answers)


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    size = {"COLUMNS": "80", "LINES": "24"}
    with subprocess.Popen(
        [sys.executable, "-m", "cosmicloops", *arguments], stdout=theirs, env=os.environ | size
    ):
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # Linux ends the output of a terminal so.
            while part := os.read(ours, 4096):
                shown += part
    os.close(ours)
    return shown.decode().splitlines()


def test_a_terminal_gets_one_screen_and_a_pipe_gets_everything():
    dataset = run("paper", "paper.zarr")
    lines = on_a_terminal("report", "paper.zarr")
    assert len(lines) < 24 and max(map(len, lines)) < 80
    shown = " ".join(" ".join(lines).split())
    assert "20,000 loops" in shown and "paper-report/index.html" in lines[-1]
    assert f"p_stab {dataset.p_stable.sel(harmonic=3, cutoff=0.126).item():.3f} ±" in shown
    assert f"two fits {np.exp(-1):.2f}, {3**-0.2 * np.exp(-0.82):.2f}" in shown
    assert "Our values differ from those of Siemens and Kibble" in shown
    assert dataset.fit_aic.sel(cutoff=0.126).idxmin() == "stretched_exponential"
    assert "The best fit is the stretched exponential" in shown
    whole = Path("paper-report/summary.txt").read_text()
    assert whole.count("Cutoff 0.") == 3 and whole.count("ΔAIC") == 9


def test_piped_output_is_the_whole_summary(store):
    piped = command("report", store).stdout
    assert piped.startswith(Path("sweep-report/summary.txt").read_text())
    assert piped.splitlines()[-1].startswith("Tables and figures are in")


def test_a_summary_can_be_sent_to_another_process(small):
    text = cl.report(small, out="out")
    assert pickle.loads(pickle.dumps(text)) == text


def test_we_differ_from_the_paper_only_if_the_counts_show_it(small):
    data = small.sel(cutoff=0.126)
    n = data.harmonic.values
    ratio = data.n_stable.sum().item() / (200 * np.exp(-0.4 - 0.2 * n)).sum()
    assert "differ" in paper.comparison(data) and f"{ratio:.1f} times" in paper.comparison(data)
    assert f"In total over N = {n[0]} to {n[-1]}," in paper.comparison(data)
    rng = np.random.default_rng(0)
    for _ in range(20):
        stable = rng.binomial(200, np.exp(-0.4 - 0.2 * n))
        as_published = data.assign(n_stable=("harmonic", stable), n_intersecting=("harmonic", 200 - stable))
        assert "cannot tell" in paper.comparison(as_published)


@pytest.mark.parametrize("change", [{"angles": "isotropic"}, {"cutoffs": 0.3}, {"harmonics": 43}])
def test_other_loops_are_not_compared_with_the_paper(change):
    findings = findings_of(run(SMALL | {"harmonics": 3, "batches": 1} | change))
    assert "Siemens" not in str(findings) and "paper" not in str(findings)


def test_the_papers_checks_are_compared_too():
    check = {"seed": 1, "harmonics": 3, "cutoffs": 0.126, "batches": 20}
    assert "agrees with the 2 ± 1.25%" in answers(run(check | {"family": "turok"}, "turok.zarr"))
    assert "differs from the 33.6 ± 5%" in answers(run(check | {"b_harmonic": 1}, "3-1.zarr"))


def test_the_range_that_is_offered_does_fit():
    harmonics = list(range(3, 33, 2))
    dataset = run({"seed": 1, "harmonics": harmonics, "cutoffs": 0.126, "batches": 4, "batch_size": 10_000})
    assert (dataset.fit_status == "poor").all()
    offer = re.search(r"Every fit is poor, but .* fit_range=\((\d+), (\d+)\)", answers(dataset))
    low, high = int(offer[1]), int(offer[2])
    assert (cl.load("sweep.zarr", fit_range=(low, high)).fit_status == "good").any()
    assert high == 31 and 3 < low < 20
    assert f"--fit-range {low} 31" in command("report", "sweep.zarr").stdout


def test_one_harmonic_has_no_fits_and_no_plots_against_n():
    dataset = run(SMALL | {"harmonics": 5, "batches": 1, "batch_size": 10, "measure": ["cusps", "fragments"]})
    assert "fit" not in cl.report(dataset, out="out").partition("Tables and figures")[0]
    drawn = figures(dataset)
    labels = {axes.get_xlabel() for figure in drawn.values() for axes in figure.axes}
    assert set(drawn) == {"stability", "fragments", "daughters"}
    assert [label for label in labels if "harmonic" in label] == []
    assert "speed in the first loop's frame (c)" in labels


def test_a_screen_drops_results_but_never_a_caveat():
    results = [[f"quantity {row}", *(f"{row}.{place}00 ± 0.010" for place in range(5))] for row in range(40)]
    overview = Overview("Title", [["N", "1", "2", "3", "4", "5"]], results)
    caveat = "This is a long caveat. " * 6
    findings = Findings("Loops", "100 loops", overview, ["An answer.", "A detail."], [caveat], ["A detail."])
    screen = screen_for(findings, Path("index.html"))
    for columns, height in [(80, 24), (50, 24), (200, 30)]:
        lines = screen(columns, height).splitlines()
        assert len(lines) == height - 1 and max(map(len, lines)) < columns
        assert "An answer." in lines and "A detail." not in lines
        assert caveat.strip() in " ".join(" ".join(lines).split())
        shown = sum("quantity" in line for line in lines)
        assert f"  and {40 - shown} more, in the report" in lines
    assert "0.000 ± 0.010" in screen(50, 24) and "0.400 ± 0.010" in screen(50, 24)


def test_a_scan_names_the_loops_of_each_mean():
    config = {"harmonics": 3, "cutoffs": 0.126, "batches": 1, "batch_size": 30, "measure": ["cusps"]}
    scan = run(config | {"parameters": {"angles": ["flat"]}})
    (table,) = tables(scan)
    cells = dict(zip(table.headings, *table.rows, strict=True))
    cusps = scan.n_cusps.squeeze()
    for loops, values in {
        "all": cusps,
        "stable": cusps[scan.verdict.squeeze().values == cl.Verdict.STABLE],
    }.items():
        assert float(cells[f"cusps in a period ({loops} loops)"].split()[0]) == pytest.approx(
            values.values.mean(), abs=0.01
        )


def test_a_wide_table_is_cut_into_blocks_that_keep_every_cell():
    cells = [f"value number {column}" for column in range(30)]
    lines = Table("Title", ["N", *cells], [["11", *(f"<{cell}>" for cell in cells)]]).text().splitlines()
    rows = [line for line in lines if "<" in line]
    assert max(map(len, lines)) <= 110 and all(row.split()[0] == "11" for row in rows)
    assert re.findall("<(.*?)>", "".join(rows)) == cells


def test_a_tiny_value_is_written_with_a_power_of_ten():
    assert compact(1.234e-20, 5.6e-22) == "(1.234 ± 0.056)e-20"
    assert compact(-2.5e7, 1.2e6) == "(-2.50 ± 0.12)e+07"
    assert [compact(0.25, 0.013), compact(0, 0), compact(np.nan, 1)] == ["0.250 ± 0.013", "0", "-"]


def test_the_findings_are_at_a_cutoff_that_the_paper_had():
    findings = findings_of(run(SMALL | {"harmonics": 3, "cutoffs": [0.1, 0.12, 0.3, 0.5]}))
    assert "cutoff 0.12," in findings.overview.title and "Siemens" in " ".join(findings.answers)


def test_a_scan_says_how_far_each_parameter_moves_the_share():
    parameters = {"angles": ["flat", "isotropic"], "b_harmonic": [1, 7]}
    scan = run({"harmonics": 7, "cutoffs": 0.126, "batches": 1, "parameters": parameters})
    stable = scan.verdict == cl.Verdict.STABLE
    wiggly, smooth = (stable.sel(b_harmonic=each).values.mean() for each in (7, 1))
    stated = re.search(
        r"from (\S+) ± (\S+) \(b_harmonic = 7\) to (\S+) ± \S+ \(b_harmonic = 1\)", answers(scan)
    )
    least, error, greatest = map(float, stated.groups())
    assert (least, greatest) == pytest.approx((wiggly, smooth), abs=0.001)
    loop_by_loop = stable.sel(b_harmonic=7).mean("angles").values
    assert 1 <= error / (loop_by_loop.std() / np.sqrt(loop_by_loop.size)) < 1.6


def test_the_findings_call_n_what_the_family_calls_it():
    walks = run(SMALL | {"family": "random_walk", "harmonics": [3, 4], "batches": 1})
    assert findings_of(walks).overview.header_rows == [["segments in a half, N", "3", "4"]]
