"""What people do to a store with xarray, zarr and the shell."""

import multiprocessing
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tensorstore
import xarray as xr
import zarr

import cosmicloops as cl
from helpers import DATA, FORMAT_1, SMALL, command, refusal, snapshot, write_yaml

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::cosmicloops.CosmicLoopsWarning")]


@pytest.fixture
def old_store():
    shutil.unpack_archive(DATA / "format-1.zip", "sweep.zarr")
    return cl.load("sweep.zarr").load()


def append_mine(dataset):
    mine = (1 - dataset.p_stable).rename("mine").load()
    mine.to_zarr("sweep.zarr", mode="a")
    assert not xr.open_zarr("sweep.zarr").attrs
    return mine


def assert_has_mine(mine):
    kept = xr.open_zarr("sweep.zarr").mine.load()
    xr.testing.assert_equal(kept, mine.reindex_like(kept))


def test_added_harmonics_take_their_place(small):
    early = cl.run(SMALL | {"harmonics": [7, 9]})
    cl.run(SMALL)
    assert xr.open_zarr("sweep.zarr").equals(small)
    assert early.verdict.equals(small.verdict.sel(harmonic=[7, 9]))


def test_a_sorted_copy_of_format_1_is_read_and_continued(old_store):
    xr.open_zarr("sweep.zarr").sortby("harmonic").to_zarr("b.zarr", zarr_format=2)
    assert cl.load("b.zarr").equals(old_store) and cl.status("b.zarr").complete
    longer = FORMAT_1 | {"batches": 7, "measure": FORMAT_1["measure"]}
    xr.testing.assert_allclose(cl.run(longer, "b.zarr"), cl.run(longer, "fresh.zarr"))


@pytest.mark.parametrize("dim", ["harmonic", "cutoff", "batch", "loop"])
def test_a_reversed_copy_is_read_and_continued(store, small, dim):
    xr.open_zarr(store).sortby(dim, ascending=False).to_zarr("b.zarr", zarr_format=2)
    assert cl.load("b.zarr").equals(small)
    assert cl.run(SMALL | {"batches": 5}, "b.zarr").equals(cl.run(SMALL | {"batches": 5}))


@pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning", "ignore:The data type")
def test_a_saved_dataset_is_a_store_but_a_pool_is_not(store, small):
    cl.load(store).to_zarr("three.zarr")
    assert cl.load("three.zarr").equals(small)
    assert "zarr_format=2" in refusal("run", write_yaml("three.yaml", SMALL | {"batches": 5}))
    cl.run(SMALL | {"seed": 1}, "other.zarr")
    cl.load(store, "other.zarr").chunk(batch=4).to_zarr("pool.zarr", zarr_format=2)
    assert "several stores pooled" in refusal("report", "pool.zarr")


def test_an_appended_variable_costs_nothing_and_is_kept(store, small):
    mine = append_mine(cl.load(store))
    assert cl.load(store).equals(small) and cl.status(store).complete
    cl.run(SMALL, scheduler="not-needed.json")
    assert xr.open_zarr(store).attrs["complete"] == 1
    zarr.open_group(store, use_consolidated=False).attrs["note"] = "mine too"
    cl.run(SMALL | {"harmonics": [1, 11]})
    assert_has_mine(mine)
    assert xr.open_zarr(store).attrs["note"] == "mine too"


def test_the_users_variables_of_every_type_follow_their_labels(store):
    plain = xr.open_zarr(store)
    mine = xr.Dataset(
        {
            "flag": plain.verdict == 1,
            "count": plain.n_stable,
            "name": plain.harmonic.astype(str),
            "note": plain.harmonic.astype(str).astype(object),
            "apart": ("i", [1, 2]),
        }
    ).load()
    mine.drop_encoding().to_zarr(store, mode="a")
    zarr.create_array(store / "mine" / "bare", data=np.arange(3), zarr_format=2)
    cl.run(SMALL | {"harmonics": 1, "batches": 6})
    kept = xr.open_zarr(store)[list(mine)].load()
    assert (kept.sel(harmonic=mine.harmonic, batch=mine.batch) == mine).all().to_array().all()
    assert kept["count"].sel(harmonic=1).isnull().all() and kept.flag.sel(batch=5).isnull().all()
    assert zarr.open_array(store / "mine" / "bare")[:].tolist() == [0, 1, 2]


def test_an_append_that_overwrites_a_coordinate_moves_no_result(store, small):
    mine = append_mine(cl.load(store).sortby("harmonic", ascending=False))
    with pytest.warns(cl.CosmicLoopsWarning, match=r"\(harmonic\)"):
        assert cl.load(store).equals(small)
    cl.run(SMALL)
    assert xr.open_zarr(store).drop_vars("mine").equals(small)
    assert_has_mine(mine)


@pytest.mark.parametrize("opened_by", [xr.open_zarr, cl.load])
def test_format_1_without_attributes_is_recovered_by_its_config(old_store, opened_by):
    """What `load` gives is sorted, so appending from it also overwrites the harmonic coordinate."""
    mine = append_mine(opened_by("sweep.zarr"))
    before = snapshot("sweep.zarr")
    assert "run its config on it again" in refusal("report", "sweep.zarr")
    for change in ({"seed": 12}, {"angles": "isotropic"}, {"b_harmonic": 3}, {"batch_size": 20}):
        assert "does not give the results" in refusal("run", write_yaml("sweep.yaml", FORMAT_1 | change))
    assert snapshot("sweep.zarr") == before
    assert cl.run(FORMAT_1, scheduler="not-needed.json").equals(old_store)
    assert cl.status("sweep.zarr").complete
    assert_has_mine(mine)


def test_a_copy_with_no_attributes_at_all_is_recovered_too(store, small):
    xr.open_zarr(store).drop_attrs().to_zarr("b.zarr", zarr_format=2)
    assert cl.run(SMALL, "b.zarr", scheduler="not-needed.json").equals(small)


def test_lost_dot_files_are_named(store, small):
    for name in (".zattrs", ".zgroup", ".zmetadata"):
        (store / name).unlink()
    assert "dot-files" in command("status", store).stdout
    with pytest.warns(cl.CosmicLoopsWarning, match="dot-files"):
        assert cl.load(store).equals(small)
    cl.run(SMALL, scheduler="not-needed.json")
    assert xr.open_zarr(store).equals(small)
    shutil.copytree(store, "bare.zarr", ignore=shutil.ignore_patterns(".*"))
    assert "lost its dot-files" in refusal("run", "quick", "--store", "bare.zarr")


def test_format_1_names_its_lost_dot_files(old_store):
    for name in (".zattrs", ".zgroup", ".zmetadata"):
        Path("sweep.zarr", name).unlink()
    assert "lost its dot-files" in refusal("status", "sweep.zarr")


def test_an_edit_is_refused_with_a_mend_that_works(store, small):
    verdict = zarr.open_array(store / "verdict")
    verdict[2, 1, 3, 7] = 3 - verdict[2, 1, 3, 7]
    message = refusal("run", write_yaml("sweep.yaml", SMALL))
    assert "batch 3 of harmonic 7" in message and "delete its file verdict/2.0.0.0" in message
    (store / "verdict/2.0.0.0").unlink()
    assert cl.run(SMALL).equals(small)


def test_another_seeds_batches_are_not_taken_for_more_of_the_same(store):
    cl.run(SMALL | {"seed": 1}, "other.zarr")
    stores = map(xr.open_zarr, [store, "other.zarr"])
    both = xr.concat(stores, "batch", data_vars="minimal", coords="minimal", compat="override")
    both.drop_encoding().to_zarr("twice.zarr", zarr_format=2)
    assert "has repeats" in refusal("report", "twice.zarr")
    both.assign_coords(batch=np.arange(8)).drop_encoding().to_zarr("renumbered.zarr", zarr_format=2)
    assert "edited or relabelled: in batch 4" in refusal("report", "renumbered.zarr")


@pytest.mark.parametrize("source", ["store", "old_store"])
def test_a_dataset_goes_to_a_process_pool(source, request):
    request.getfixturevalue(source)
    dataset = cl.load("sweep.zarr")
    assert pickle.loads(pickle.dumps(dataset)).identical(dataset)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(xr.Dataset.compute, dataset).result().identical(dataset)


def test_tensorstore_reads_it_and_notices_damage(store, small):
    def read(name):
        spec = {"driver": "zarr", "kvstore": {"driver": "file", "path": str((store / name).absolute())}}
        return tensorstore.open(spec).result().read().result()

    for name in ("verdict", "done", "p_stable", "harmonic"):
        np.testing.assert_array_equal(read(name), small[name])
    assert '"checksum"' not in (store / ".zmetadata").read_text()
    chunk = store / "p_stable/0.0"
    chunk.write_bytes(chunk.read_bytes()[:-6] + b"?" + chunk.read_bytes()[-5:])
    with pytest.raises(ValueError, match="ZSTD"):
        read("p_stable")
