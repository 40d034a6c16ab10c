import json
import shutil
import subprocess
import sys
from pathlib import Path

import dask.array
import numpy as np
import pytest
import xarray as xr

import cosmicloops as cl
from cosmicloops.store.reader import StoreReader
from helpers import SMALL, command, refusal, snapshot, write_yaml


def test_plain_xarray_opens_it_without_a_warning(store, small):
    code = (
        "import sys, xarray; xarray.open_zarr('sweep.zarr').load(); assert 'cosmicloops' not in sys.modules"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not result.stderr
    plain = xr.open_zarr(store)
    assert plain.equals(small) and plain.verdict.dtype == np.int8
    assert all(array.attrs["long_name"] and array.attrs["units"] for array in plain.variables.values())
    assert json.loads(plain.attrs["config"])["seed"] == SMALL["seed"]
    assert {"cosmicloops", "numba"} <= json.loads(plain.attrs["software"]).keys()


def test_loading_is_lazy(store):
    assert isinstance(cl.load(store).verdict.data, dask.array.Array)


def test_work_not_done_is_no_verdict(store):
    cl.run(SMALL | {"harmonics": 11, "batches": 6})
    for dataset in (xr.open_zarr(store), cl.load(store)):
        assert (dataset.verdict.where(~dataset.done, 0) == 0).all() and 0 not in list(cl.Verdict)
        assert dataset.done.sum("batch").values.tolist() == [4, 4, 4, 4, 6]


HARMS = {
    "missing": Path.unlink,
    "empty": lambda file: file.write_bytes(b""),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:-9]),
    "garbled": lambda file: file.write_bytes(file.read_bytes()[:20] + b"??" + file.read_bytes()[22:]),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("chunk", ["verdict/1.0.0.0", "verdict_checksum/1.0.0"])
def test_a_damaged_chunk_is_reported_left_out_and_mended(store, small, chunk, harm):
    HARMS[harm](store / chunk)
    with (
        pytest.warns(cl.CosmicLoopsWarning, match="is partial"),
        pytest.warns(cl.CosmicLoopsWarning, match=chunk),
    ):
        dataset = cl.load(store)
    assert dataset.n_loops[:, 0].values.tolist() == [200, 0, 200, 200]
    assert not dataset.verdict.sel(harmonic=5).any() and not dataset.attrs["complete"]
    assert chunk in command("status", store).stdout
    assert cl.run(SMALL).equals(small)
    assert xr.open_zarr(store).equals(small) and cl.status(store).complete


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["missing", "truncated"])
@pytest.mark.parametrize(
    "file",
    [
        "p_stable/0.0",
        "harmonic/0",
        "done/1.0",
        "verdict/.zarray",
        "done/.zarray",
        "verdict_checksum/.zarray",
        ".zmetadata",
        ".zattrs",
    ],
)
def test_other_damage_is_reported_and_mended(store, small, file, harm):
    HARMS[harm](store / file)
    status = cl.status(store)
    assert file.split("/")[0] in " ".join(status.damage) and status.batches_done == 16
    cl.run(SMALL)
    assert xr.open_zarr(store).equals(small) and cl.status(store).complete


def test_a_last_step_cut_short_is_no_damage(store):
    consolidated = json.loads((store / ".zmetadata").read_text())
    consolidated["metadata"][".zattrs"]["complete"] = 0
    (store / ".zmetadata").write_text(json.dumps(consolidated))
    status = cl.status(store)
    assert not status.damage and not status.complete
    cl.run(SMALL)
    assert xr.open_zarr(store).attrs["complete"]


def test_an_old_copy_of_a_chunk_is_damage(store):
    cl.run(SMALL | {"harmonics": 5, "batches": 6})
    old = (store / "verdict/0.0.0.0").read_bytes()
    expected = cl.run(SMALL | {"batches": 6}).load()
    (store / "verdict/0.0.0.0").write_bytes(old)
    assert cl.status(store).batches_done == 22
    assert cl.run(SMALL | {"batches": 6}).equals(expected)


def test_a_smaller_config_does_not_give_up_batches_that_were_done(store, small):
    smaller = SMALL | {"batches": 2, "harmonics": [3, 11]}
    cl.run(smaller)
    for chunk in ("verdict/0.0.0.0", "verdict/1.0.0.0", "done/1.0"):
        (store / chunk).unlink()
    assert len(cl.status(store).damage) == 3
    assert cl.run(smaller).verdict.drop_sel(harmonic=11).equals(small.verdict)


def test_a_dataset_notices_that_its_store_was_replaced(store):
    dataset = cl.load(store)
    shutil.rmtree(store)
    cl.run(SMALL | {"seed": 99})
    with pytest.raises(cl.CosmicLoopsError, match="Load it again"):
        dataset.verdict.load()


def test_a_newer_format_is_refused_untouched(store):
    attrs = json.loads((store / ".zattrs").read_text())
    (store / ".zattrs").write_text(json.dumps(attrs | {"format_version": 99}))
    before = snapshot(store)
    for arguments in (["run", write_yaml("sweep.yaml", SMALL)], ["status", store], ["report", store]):
        assert "Upgrade cosmicloops" in refusal(*arguments)
    assert snapshot(store) == before


def test_what_is_not_ours_is_refused_untouched():
    xr.Dataset({"x": ("i", [1])}).to_zarr("theirs.zarr", zarr_format=2)
    Path("thesis").mkdir()
    Path("thesis/draft.tex").write_text("precious")
    before = snapshot(".")
    for path in ("theirs.zarr", "thesis", "thesis/draft.tex"):
        assert "another path" in refusal("run", "quick", "--store", path)
    assert "There is no store" in refusal("status", "absent.zarr")
    assert snapshot(".") == before


def test_pooling_counts_a_batch_once(store, small):
    longer = cl.run(SMALL | {"harmonics": [9, 11], "batches": 6}, "longer.zarr")
    other = cl.run(SMALL | {"seed": 77, "harmonics": [3], "batches": 2}, "other.zarr")
    pooled = cl.load(store, "longer.zarr", "other.zarr", store)
    assert pooled.n_loops[:, 0].values.tolist() == [300, 200, 200, 300, 300]
    assert pooled.n_stable.sel(harmonic=9).equals(longer.n_stable.sel(harmonic=9))
    np.testing.assert_array_equal(pooled.n_stable[0], small.n_stable[0] + other.n_stable[0])
    np.testing.assert_array_equal(
        (pooled.verdict == cl.Verdict.STABLE).sum(["batch", "loop"]), pooled.n_stable
    )
    np.testing.assert_array_equal(cl.sweep_loop(pooled, 3, 7, 4).a, cl.sweep_loop(other, 3, 1, 4).a)
    cl.run(SMALL | {"cutoffs": 0.3}, "unlike.zarr")
    assert "its setting cutoffs is [0.3]" in refusal("report", store, "unlike.zarr")


def test_sweeps_across_many_chunks():
    config = {"harmonics": 3, "cutoffs": 3.0, "batch_size": 1, "batches": 10_003}
    cl.run(config | {"batches": 9_998})
    by_one = cl.run(config)
    at_once = cl.run(config | {"batch_size": 10_003, "batches": 1}, "one.zarr")
    np.testing.assert_array_equal(by_one.verdict.values.ravel(), at_once.verdict.values.ravel())
    assert len(list(Path("sweep.zarr/verdict").glob("0.*"))) == 2


@pytest.mark.parametrize(("change", "readings"), [({}, 1), ({"fit_range": [3, 7]}, 2), ({"batches": 5}, 3)])
def test_a_run_reads_each_block_no_more_than_it_must(store, monkeypatch, change, readings):
    """Once to check it, once to copy it if the shape changes, and once to check what was written."""
    places, read_block = [], StoreReader.read_block
    monkeypatch.setattr(
        StoreReader, "read_block", lambda *each: places.append(each[1:3]) or read_block(*each)
    )
    cl.run(SMALL | change)
    assert sorted(places) == sorted([(harmonic, 0) for harmonic in SMALL["harmonics"]] * readings)


@pytest.mark.parametrize(
    "url", ["s3://bucket/x", Path("s3://bucket/x"), "simplecache::gs://bucket/x"], ids=repr
)
def test_a_url_is_refused_wherever_a_path_goes(store, url):
    calls = [
        lambda: cl.run(SMALL, url),
        lambda: cl.run(SMALL, Path(url).absolute()),
        lambda: cl.run(url),
        lambda: cl.load(url),
        lambda: cl.status(url),
        lambda: cl.report(store, out=url),
        lambda: cl.save_loop(cl.turok_loop(0.5), url),
        lambda: cl.load_loop(url),
    ]
    for call in calls:
        with pytest.raises(cl.CosmicLoopsError, match="URLs are not supported"):
            call()
    assert list(Path().iterdir()) == [store]


def test_a_store_in_a_folder_named_like_a_url_opens_by_its_full_path(store, small):
    Path("s3:").mkdir()
    assert cl.load(store.rename("s3:/sweep.zarr").absolute()).equals(small)


def test_a_folder_with_only_a_file_browsers_litter_is_empty(small):
    Path("sweep.zarr/.ipynb_checkpoints").mkdir(parents=True)
    for name in (".DS_Store", "._.DS_Store", "Thumbs.db", "desktop.ini"):
        Path("sweep.zarr", name).write_bytes(b"\0\5\xff")
    assert cl.run(SMALL).equals(small) and Path("sweep.zarr/.DS_Store").exists()
