"""Whatever xarray and zarr do to a store, it is read rightly or refused untouched."""

import os
import shutil
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pytest
import xarray as xr
import zarr

import cosmicloops as cl
from helpers import DATA, FORMAT_1, snapshot

pytestmark = pytest.mark.slow

DIMS = ["harmonic", "cutoff", "batch", "loop"]
AVERAGED = ["verdict", "n_cusps", "n_daughters", "largest_share"]
LONGER = FORMAT_1 | {"batches": 6}


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    shutil.unpack_archive(DATA / "format-1.zip", folder / "1.zarr")
    cl.run(FORMAT_1 | {"batches": 4}, folder / "2.zarr")
    cl.run(LONGER | {"seed": 12}, folder / "other.zarr")
    return folder, cl.run(LONGER, folder / "truth.zarr").load()


def pick(rng, items):
    return items[rng.integers(len(items))]


def some(rng, dataset, dims=DIMS):
    dim = pick(rng, [dim for dim in dims if dim in dataset.dims] or list(dataset.dims))
    return dim, rng.permutation(dataset.sizes[dim])


def reorder(rng, dataset):
    dim, order = some(rng, dataset, [*DIMS, "length_bin", "law"])
    return dataset.isel({dim: order})


def transpose(rng, dataset):
    return dataset.transpose(*rng.permutation(list(dataset.dims)))


def rechunk(rng, dataset):
    dim, order = some(rng, dataset)
    return dataset.drop_encoding().chunk({dim: -(-len(order) // int(rng.integers(2, 4)))})


def add_variable(rng, dataset):
    return dataset.assign(mine=dataset.p_stable * 2)


def select(rng, dataset):
    dim, order = some(rng, dataset)
    return dataset.isel({dim: pick(rng, [order[0], order[: rng.integers(1, len(order) + 1)], order[[0, 0]]])})


def relabel(rng, dataset):
    dim, order = some(rng, dataset, ["harmonic"])
    return dataset.assign_coords({dim: dataset[dim].values[order] + pick(rng, [0, 0, 2])})


def drop(rng, dataset):
    name = pick(rng, [*AVERAGED, "done", "verdict_checksum", "harmonic", "batch", "p_stable"])
    return dataset.drop_vars(name, errors="ignore")


def rename(rng, dataset):
    name = pick(rng, [name for name in (*AVERAGED, *DIMS) if name in dataset.variables])
    return dataset.rename({name: f"my_{name}"})


def alter(rng, dataset):
    name = pick(rng, [name for name in AVERAGED if name in dataset])
    values = dataset[name].values.copy()
    values.flat[pick(rng, np.flatnonzero(values > 0))] += pick(rng, [-1, 1])
    return dataset.assign({name: dataset[name].copy(data=values)})


def mask(rng, dataset):
    dim, order = some(rng, dataset)
    kept = xr.DataArray(order > 0, dims=dim)
    names = [name for name in AVERAGED if name in dataset]
    return dataset.assign({name: dataset[name].where(kept).drop_encoding() for name in names})


def lose_attributes(rng, dataset):
    return dataset.drop_attrs(deep=bool(rng.integers(2)))


def roll(rng, dataset):
    return dataset.roll({some(rng, dataset)[0]: 1})


def relabel_anything(rng, dataset):
    dim, order = some(rng, dataset)
    return dataset.assign_coords({dim: dataset[dim].values[order]})


HARMLESS = [reorder, transpose, rechunk, add_variable]
# With no checksums, format 1 cannot always tell that values have changed places within a harmonic.
SEEN_BY_FORMAT_1 = [*HARMLESS, select, relabel, drop, rename, alter, mask, lose_attributes]
ANY = [*SEEN_BY_FORMAT_1, roll, relabel_anything]
IN_PLACE = 4  # kinds of edit


def edit_in_place(rng, folder, kind):
    if kind == 0:
        array = zarr.open_array("copy.zarr/" + pick(rng, ["verdict", "harmonic", "done", "cutoff"]))
        array[0] = array[-1]
    elif kind == 1:
        array = zarr.open_array("copy.zarr/" + pick(rng, ["verdict", "batch", "n_cusps"]))
        array.resize([size + int(rng.integers(-1, 2)) for size in array.shape])
    elif kind == 2:
        reorder(rng, xr.open_zarr("copy.zarr").p_stable.load()).rename("mine").to_zarr("copy.zarr", mode="a")
    else:
        batches = slice(xr.open_zarr("copy.zarr").sizes["batch"])
        xr.open_zarr(folder / "other.zarr")[["verdict"]].isel(batch=batches).load().to_zarr(
            "copy.zarr", mode="a"
        )


def make_copy(seed, folder, version, changes, in_place=0):
    """The seeds take the edits and changes in turn, so a few meet all. What xarray refuses is redrawn."""
    rng, turn = np.random.default_rng([seed, version]), seed % (in_place + len(changes))
    for _ in range(20):
        shutil.rmtree("copy.zarr", ignore_errors=True)
        try:
            if turn < in_place:
                shutil.copytree(folder / f"{version}.zarr", "copy.zarr")
                return edit_in_place(rng, folder, turn)
            dataset = pick(rng, [xr.open_zarr, cl.load])(folder / f"{version}.zarr").load()
            for change in [*rng.choice(changes, rng.integers(3)), changes[turn - in_place]]:
                dataset = change(rng, dataset)
            zarr_format = pick(rng, [2, 2, 2, 3])
            dataset = dataset.drop_encoding() if zarr_format == 3 else dataset
            return dataset.to_zarr("copy.zarr", zarr_format=zarr_format)
        except (ValueError, IndexError):
            continue
    pytest.fail(f"xarray refuses every copy for seed {seed}")


def assert_true(dataset, truth):
    dataset = dataset.load()
    is_done = dataset.verdict != 0
    assert (dataset.n_stable == (dataset.verdict == 1).sum(["batch", "loop"])).all()
    for name in AVERAGED:
        expected = truth[name].reindex_like(dataset[name])
        has_value = is_done if name == "verdict" else dataset[name].notnull()
        assert (abs(dataset[name] - expected) < 1e-6).where(has_value, True).all(), name


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("seed", "version"), [(seed, 1 + seed % 2) for seed in range(len(HARMLESS))])
def test_a_reordered_copy_is_read_whole(sources, version, seed):
    folder, _ = sources
    make_copy(seed, folder, version, HARMLESS)
    with warnings.catch_warnings(action="error", category=cl.CosmicLoopsWarning):
        assert cl.load("copy.zarr").equals(cl.load(folder / f"{version}.zarr"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [1, 2])
def test_nothing_is_misread_and_no_refusal_changes_a_file(sources, version):
    """A reader that refused every copy, or none, would misread nothing, so both outcomes must be common."""
    outcomes = Counter()
    for seed in range(int(os.environ.get("STORE_SEEDS", IN_PLACE + len(ANY)))):
        print("seed", seed)
        make_copy(seed, sources[0], version, ANY if version > 1 else SEEN_BY_FORMAT_1, IN_PLACE)
        outcomes.update(use_the_copy(sources[1]))
    assert (
        min(outcomes[each] for each in ("load accepted", "load refused", "run accepted", "run refused")) >= 3
    ), outcomes


def use_the_copy(truth):
    before = snapshot("copy.zarr")
    for name, use in {
        "status": cl.status,
        "load": cl.load,
        "run": partial(cl.run, LONGER, progress=False),
    }.items():
        try:
            result = use("copy.zarr")
        except cl.CosmicLoopsError:
            assert snapshot("copy.zarr") == before
            yield f"{name} refused"
        else:
            yield f"{name} accepted"
            if isinstance(result, xr.Dataset):
                assert_true(result, truth)
    if snapshot("copy.zarr") != before:
        plain = xr.open_zarr("copy.zarr")[list(truth)].sel(harmonic=truth.harmonic).reset_coords(drop=True)
        xr.testing.assert_allclose(plain[AVERAGED], truth[AVERAGED])
