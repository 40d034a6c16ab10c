"""Finding loops in a sweep, and drawing them again from its seed."""

import operator
import warnings
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import xarray as xr

from cosmicloops.loops.loop import finite_number
from cosmicloops.physics.kinds import AnyLoop
from cosmicloops.physics.verdict import Verdict
from cosmicloops.study.config import Config, config_of
from cosmicloops.study.drawing import draw_one
from cosmicloops.study.functions import is_users
from cosmicloops.study.reading import read_config
from cosmicloops.study.trial import gives_recorded_values
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.usercode.bundle import UserCode
from cosmicloops.usercode.digest import Digest

# Of the families that `run` has been given in this process, by their digests.
_given: dict[Digest, tuple[str, UserCode]] = {}


def remember(config: Config) -> None:
    if is_users(config.family):
        _given[config.code.digest(config.family)] = (config.family, config.code)


def sweep_loop(
    dataset: xr.Dataset,
    harmonic: int,
    batch: int,
    index: int,
    *,
    family: str | Callable[..., Any] | None = None,
) -> AnyLoop:
    """The loop behind `dataset.verdict.sel(harmonic=harmonic, batch=batch, loop=index)`.

    A dataset never decides what code is run. For a family of your own, give it again as `family`, unless
    this process has already given it to `run`.
    """
    config = _with_family(_config_with_loops(dataset), family)
    places = {"harmonic": harmonic, "batch": batch, "loop": index}
    harmonic, batch, index = (_label(dataset, dim, value) for dim, value in places.items())
    if dataset.attrs.get("seeds", 1) > 1:
        if not {"seed", "source_batch"} <= dataset.coords.keys():
            raise InputError(
                "This pooled dataset has lost its seed and source_batch coordinates. Load it again."
            )
        origin = dataset.sel(batch=batch) if "batch" in dataset.dims else dataset
        config, batch = config.model_copy(update={"seed": int(origin.seed)}), int(origin.source_batch)
    return draw_one(config, harmonic, batch * config.batch_size + index).loop(0)


def _config_with_loops(dataset: xr.Dataset) -> Config:
    config = config_of(dataset)
    if "sampling" in dataset.coords:
        raise InputError(
            "A direct and a guided store together give only estimates. Load one alone for its loops."
        )
    return config


def _with_family(config: Config, family: str | Callable[..., Any] | None) -> Config:
    if not (record := config.record("")):
        if family not in (None, config.family):
            raise InputError(f"These are {config.family} loops. Leave out family.")
        return config
    if family is None:
        known = [each for digest, each in _given.items() if record.is_version(digest)]
        if not known:
            raise InputError(
                f"These loops were drawn by {record.name}, and code that a store names is never run unasked. "
                f"If you trust that file, give family={record.name!r} (or --family), or the function itself."
            )
        name, code = known[-1]
    else:
        given = read_config({"family": family, "harmonics": 1, "cutoffs": 1, "batches": 1})
        name, code = given.family, given.code
    config = config.model_copy(update={"family": name, "code": code})
    if not code or not gives_recorded_values(config, name, record):
        raise InputError(f"{name} does not draw the loops of this sweep. Its code is in attrs['code'].")
    if not record.is_version(code.digest(name)):
        message = f"{name} is not the code that made this sweep, though it draws one of its loops alike."
        warnings.warn(message, CosmicLoopsWarning, stacklevel=3)
    return config


def stable_loops(
    dataset: xr.Dataset, *, harmonic: int | None = None, cutoff: float | None = None
) -> list[tuple[int, int, int]]:
    """The (harmonic, batch, index) of each stable loop, for `sweep_loop`.

    By default they are those of every harmonic, at the smallest cutoff.
    """
    _config_with_loops(dataset)
    cutoffs = dataset.cutoff.values.ravel().tolist()
    cutoff = min(cutoffs) if cutoff is None else finite_number("cutoff", cutoff)
    if cutoff not in cutoffs:
        raise InputError(f"This sweep has no cutoff {cutoff}; it has {', '.join(map(str, cutoffs))}.")
    dims = ("harmonic", "cutoff", "batch", "loop")
    verdict = dataset.verdict.expand_dims([dim for dim in dims if dim not in dataset.dims]).transpose(*dims)
    harmonics = verdict.harmonic.values if harmonic is None else [_label(dataset, "harmonic", harmonic)]
    places = []
    for n in harmonics:
        stable = verdict.sel(harmonic=n, cutoff=cutoff) == Verdict.STABLE.value
        rows, columns = dask.compute(*np.nonzero(stable.data))
        batches, indices = stable.batch.values[rows].tolist(), stable.loop.values[columns].tolist()
        places += [(int(n), batch, index) for batch, index in zip(batches, indices, strict=True)]
    return places


def _label(dataset: xr.Dataset, dim: str, value: Any) -> int:
    name, labels = "index" if dim == "loop" else dim, dataset[dim].values.ravel()
    try:
        number = operator.index(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one whole number, not {value!r}.") from None
    if number not in labels:
        known = ", ".join(map(str, labels)) if dim == "harmonic" else f"{labels.min()} to {labels.max()}"
        raise InputError(f"This sweep has no {name} {number}; it has {known}.")
    return number
