from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosmicloops as cl
from helpers import SMALL, command, figures, refusal


def legend_text(dataset, name):
    return " ".join(figures(dataset)[name].axes[0].get_legend_handles_labels()[1])


def test_the_summary_follows_from_the_verdicts(small):
    by_batch = (small.verdict == cl.Verdict.INTERSECTING).mean("loop")
    np.testing.assert_allclose(small.p_intersect, by_batch.mean("batch"))
    np.testing.assert_allclose(small.batch_std, by_batch.std("batch", ddof=1))
    np.testing.assert_array_equal(small.n_stable, (small.verdict == cl.Verdict.STABLE).sum(["batch", "loop"]))
    assert ((small.p_stable_low < small.p_stable) & (small.p_stable < small.p_stable_high)).all()


def test_files(small):
    text = cl.report(small, out="out")
    summary = pd.read_csv("out/summary.csv").set_index(["harmonic", "cutoff"])
    assert summary.n_stable[5, 0.126] == small.n_stable.sel(harmonic=5, cutoff=0.126)
    assert list(summary)[:5] == ["n_loops", "n_stable", "n_intersecting", "n_undecided", "p_intersect"]
    fits = pd.read_csv("out/fits.csv").set_index(["cutoff", "parameter"])
    assert fits.value[0.126, "beta"] == pytest.approx(
        small.fit_value.sel(cutoff=0.126, parameter="beta").item()
    )
    assert fits.law[0.126, "beta"] == "exponential"
    for name in ("intersection_0.084", "intersection_0.126", "stability", "fits", "cutoff_dependence"):
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"out/{name}.pdf").read_bytes().startswith(b"%PDF")
    assert "800 loops, 0 undecided" in text


def test_a_report_replaces_the_last_one_and_nothing_else(small):
    cl.report(small, out="out")
    Path("out/notes.txt").touch()
    cl.report(cl.run(SMALL | {"harmonics": [3, 5], "cutoffs": 0.2}), out="out")
    assert {file.stem for file in Path("out").glob("*.p??")} == {"intersection_0.2", "stability"}
    assert Path("out/notes.txt").exists()


def test_a_slice_is_refused_as_its_fits_are_not_its_own(small):
    for part in (
        small.sel(harmonic=[3, 5]),
        small.isel(batch=slice(2)),
        small.sel(cutoff=0.126),
        small[["p_stable"]],
    ):
        with pytest.raises(ValueError, match="whole dataset"):
            cl.report(part, out="out")


def test_the_papers_curves_appear_only_where_they_compare(small):
    assert "Siemens & Kibble" in legend_text(small, "stability")
    assert "Siemens & Kibble" not in legend_text(cl.run(SMALL | {"angles": "isotropic"}), "stability")


def test_undecided_loops_stay_apart_and_no_stable_loops_give_limits():
    dataset = cl.run({"harmonics": [1, 101], "cutoffs": 0.126, "batches": 1, "batch_size": 3})
    assert dataset.n_undecided.values.tolist() == [[3], [0]]
    assert dataset.p_intersect.values.tolist() == [[0], [1]]
    assert dataset.p_stable_high.values[0] == dataset.p_intersect_high.values[0] == 1
    assert dataset.fit_value.isnull().all()
    assert "no fit: it needs" in cl.report(dataset)
    limits = figures(dataset)["stability"].axes[0].containers[-1].lines[0].get_ydata()
    np.testing.assert_allclose(np.array(limits, float), dataset.p_stable_high[:, 0])


def test_fit_range_leaves_the_other_harmonics_out():
    cl.run(SMALL | {"harmonics": [3, 5, 7, 9, 11]}, "wide.zarr")
    narrow = cl.run(SMALL | {"harmonics": [5, 7, 9]}, "narrow.zarr")
    assert cl.load("wide.zarr", fit_range=(4, 9)).fit_value.equals(narrow.fit_value)
    assert cl.run(SMALL | {"fit_range": [5, 9]}, "wide.zarr").fit_value.equals(narrow.fit_value)
    assert "Fits from N = 3 to 7" in command("report", "wide.zarr", "--fit-range", 3, 7).stdout
    assert "fit_range" in refusal("report", "wide.zarr", "--fit-range", 9, 5)


def test_the_report_says_when_p_is_simulated():
    config = {"seed": 1, "harmonics": [3, 5, 7, 9, 11, 41], "cutoffs": 0.126, "batches": 3}
    assert "found by simulation" in cl.report(cl.run(config, "sparse.zarr", workers=1))
    assert "found by simulation" not in cl.report("sparse.zarr", fit_range=(3, 11))
