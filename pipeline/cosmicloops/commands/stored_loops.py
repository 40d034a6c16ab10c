"""The public functions `sweep_loop` and `stable_loops`, which find loops in a sweep and regenerate them.

A store keeps results and not loops, so a loop is drawn again from the sweep's seed. If the user's own family
drew the loops, its code may have changed since. The family is therefore checked against the stored verdicts,
and against its *probes*, which are a few loops of each harmonic whose coordinates the store records.

A loop's *index* is its place in its batch, and its *number* is its place among all the loops of its harmonic.
"""

import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import dask
import numpy as np
import xarray as xr

from cosmicloops.clusters.children import closing_children
from cosmicloops.config.parameters import describe_point
from cosmicloops.loops.daughter import ConcreteLoop, Fragment
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.sampling.drawing import draw_one
from cosmicloops.measures.subject import DAUGHTER_ID_VARIABLES, SAME_LENGTH, Subject, listed_order
from cosmicloops.measures.variables import SLOT
from cosmicloops.study.config import Config
from cosmicloops.study.config_reading import find_family
from cosmicloops.study.recorded_config import TRIALS, config_of, trials_at
from cosmicloops.study.scan_selection import one_point
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import CosmicLoopsError, CosmicLoopsWarning, InputError
from cosmicloops.support.number_checks import finite_number, whole_number_in
from cosmicloops.usercode.bundle import UserCode
from cosmicloops.usercode.calling import call_isolated
from cosmicloops.usercode.checks.repeating import (
    PROVED_AND_FLAGS,
    StoredLoop,
    first_difference,
    landmarks,
    repeated_values,
    stored_loop,
    stored_loops,
    within_time_budget,
)
from cosmicloops.usercode.checks.trial import PROBES
from cosmicloops.usercode.records import FAMILY_KEY, LANDMARKS, FunctionRecord, are_close

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

# When a loop of a user's family is drawn again, other loops with the same harmonic are checked too. About
# this long is spent on the probes, and as long again on the stored verdicts.
_CHECK_SECONDS = 0.1
# A store from version 0.2 records no probes, so the verdicts of up to this many other loops in the batch are
# checked instead.
_NEIGHBOURS = 50

# These are the user-defined families that were passed to `run` in this process, and so may be run again. Each
# key is the family's `FunctionRecord` as JSON.
_trusted_families: dict[str, tuple[FunctionRecord, UserCode]] = {}


def sweep_loop(
    dataset: xr.Dataset,
    harmonic: int,
    batch: int,
    index: int,
    *,
    daughter: int | None = None,
    cutoff: float | None = None,
    family: str | Callable[..., Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> ConcreteLoop:
    """Draw one loop of a sweep again from its seed, or find one of its final daughters.

    A store keeps verdicts and not loops. This returns the loop whose verdict is
    ``dataset.verdict.sel(harmonic=harmonic, batch=batch, loop=index)``.

    Parameters
    ----------
    dataset : xarray.Dataset
        The sweep, as `run` or `load` gives it, or a selection from it.
    harmonic : int
        One of the sweep's harmonics.
    batch : int
        The number of the batch, from 0.
    index : int
        The place of the loop in its batch, from 0.
    daughter : int, optional
        The number of a final daughter to give in place of the loop, as in the table of `daughters`. The
        cascade is computed with the sweep's own settings, such as ``rejoin``.
    cutoff : float, optional
        The cutoff of that cascade. It is needed only if the dataset has several.
    family : str or callable, optional
        Your own family, if one drew the loops, as a function or a name such as "mine:draw". It is needed
        unless this process ran the sweep, because code that a store names is run only if you ask for it.
    parameters : dict, optional
        For a scan, the value of each parameter that the dataset has more than one of. You may select them
        from the dataset instead, as in ``ds.sel(width=1.0)``.

    Returns
    -------
    Loop, Polygon or Fragment
        The loop. If your own family drew it, the loop is checked against the store's records.

    Examples
    --------
    >>> cl.sweep_loop(cl.run("quick"), harmonic=11, batch=3, index=17)
    <Loop with 11/11 harmonics>
    >>> daughter = cl.sweep_loop(cl.run("quick"), 11, 3, 17, daughter=0, cutoff=0.126)
    """
    dataset = one_point(dataset, parameters)
    if daughter is None and cutoff is not None:
        raise InputError("cutoff is only for a daughter. Give daughter too, or leave cutoff out.")
    loop = loop_of_sweep(dataset, harmonic, batch, index, family, in_child=False)
    if daughter is None:
        return cast(ConcreteLoop, loop)
    labels = {"harmonic": int(harmonic), "cutoff": _one_cutoff(dataset, cutoff), "batch": int(batch)}
    daughters = daughters_in_sweep(loop, select_first(dataset, labels), int(index))
    return daughters[whole_number_in("daughter", daughter, least=0, most=len(daughters) - 1)]


def stable_loops(
    dataset: xr.Dataset, *, harmonic: int | None = None, cutoff: float | None = None
) -> list[tuple[int, int, int]]:
    """List the stable loops of a sweep, so that `sweep_loop` can draw them.

    For a scan, select one point first.

    Parameters
    ----------
    dataset : xarray.Dataset
        The sweep, as `run` or `load` gives it, or a selection from it.
    harmonic : int, optional
        One of the sweep's harmonics. By default the loops of all are listed.
    cutoff : float, optional
        One of the sweep's cutoffs. By default it is the smallest.

    Returns
    -------
    list of (int, int, int)
        The harmonic, the batch and the index of each stable loop.

    Examples
    --------
    >>> ds = cl.run("quick")
    >>> places = cl.stable_loops(ds, harmonic=11)
    >>> print(cl.classify(cl.sweep_loop(ds, *places[0])))
    stable
    """
    dataset = one_point(dataset, parameters=None)
    _config_with_loops(dataset)  # This call only checks that the dataset has loops.
    cutoffs = dataset.cutoff.values.ravel().tolist()
    if not cutoffs:
        return []
    cutoff = _cutoff_among(cutoffs, cutoff)
    dims = ("harmonic", "cutoff", "batch", "loop")
    dropped_dims = [dim for dim in dims if dim not in dataset.dims]
    verdict = dataset.verdict.expand_dims(dropped_dims).transpose(*dims)
    harmonics = (
        verdict.harmonic.values if harmonic is None else [_checked_label(dataset, "harmonic", harmonic)]
    )
    places = []
    for n in harmonics:
        stable = select_first(verdict, {"harmonic": n, "cutoff": cutoff}) == Verdict.STABLE.value
        batch_positions, loop_positions = dask.compute(*np.nonzero(stable.data))
        batches = stable.batch.values[batch_positions].tolist()
        indices = stable.loop.values[loop_positions].tolist()
        places += [(int(n), batch, index) for batch, index in zip(batches, indices, strict=True)]
    return places


def remember_family(config: Config) -> None:
    """Register a config's family if it is user-defined, so that `sweep_loop` can run it without `family`."""
    record = config.record(FAMILY_KEY)
    if record:
        _trusted_families[record.model_dump_json()] = (record, config.code)


def _one_cutoff(dataset: xr.Dataset, given: float | None) -> float:
    """Return the cutoff of a daughter's cascade, which must be given unless the dataset has only one."""
    if "cutoff" not in dataset.coords:
        raise InputError("This selection has lost its coordinate cutoff. Select without dropping it.")
    cutoffs = sorted(set(dataset.cutoff.values.ravel().tolist()))
    if given is None and len(cutoffs) != 1:
        known = ", ".join(map(str, cutoffs))
        raise InputError(f"A daughter depends on the cutoff, so give one of this sweep's, which are {known}.")
    return _cutoff_among(cutoffs, given)


def _cutoff_among(cutoffs: list[float], given: float | None) -> float:
    """Check that `given` is one of `cutoffs`, and return it. If `given` is None, return the smallest."""
    cutoff = min(cutoffs) if given is None else finite_number("cutoff", given)
    if cutoff not in cutoffs:
        raise InputError(f"This sweep has no cutoff {cutoff}; it has {', '.join(map(str, cutoffs))}.")
    return cutoff


def daughters_in_sweep(loop: AnyLoop, batch: xr.Dataset, index: int) -> Sequence[Fragment]:
    """Compute a loop's final daughters, and check them against the daughters that the sweep stored, if any.

    `batch` is the sweep's dataset at one harmonic, cutoff and batch, and `index` is the loop's index in that
    batch. The daughters are returned in the stored order, unless the user's selection has dropped too many of
    the stored daughters for that order to be known.
    """
    subject = Subject(loop, config_of(batch).settings, cutoff=batch.cutoff.item())
    daughters = subject.cascade.daughters
    if "daughter_loop" not in batch.data_vars or "daughter_length" not in batch.data_vars:
        return daughters
    listed, is_in_order = _listed_rows(batch, index)
    stored_lengths = listed[:, :1]
    lengths = np.array([each.length for each in daughters])
    # This has a row for each stored daughter, and a column for each computed one.
    is_match = np.isclose(stored_lengths, lengths, rtol=SAME_LENGTH, atol=0)
    if not is_match.any(axis=1).all():
        raise CosmicLoopsError(
            f"The cascade of loop {index} of batch {batch.batch.item()} does not end as it did in "
            "this sweep, which another release or processor ran. Choose another loop, or run a new sweep."
        )
    if is_in_order or len(listed) == len(daughters):
        return [daughters[number] for number in listed_order(daughters, listed)]
    return daughters


def _listed_rows(batch: xr.Dataset, index: int) -> tuple[np.ndarray, bool]:
    """Return the stored values that identify one loop's daughters, and whether their numbering is known.

    The first result has a row for each daughter, with its length and, if they are stored, the components of
    its velocity. A batch stores its daughters in numbered *slots*. The second result is true if the selection
    has every slot up to this loop's daughters, so that each row's position is that daughter's number.
    """
    has_velocities = {*DAUGHTER_ID_VARIABLES} <= {*batch}
    names = DAUGHTER_ID_VARIABLES if has_velocities else ("daughter_length",)
    # A selection of one slot may have dropped that slot's number, and then -1 stands for it.
    slot = batch[SLOT] if SLOT in {*batch.coords, *batch.dims} else xr.DataArray(-1)
    arrays = xr.broadcast(slot, batch.daughter_loop, *(batch[name] for name in names))
    table = np.stack([each.values.ravel() for each in arrays], axis=-1)
    # The table's columns are the slot, the index of the daughter's first loop, and then `names`.
    lengths = table[:, 2]
    table = table[lengths > 0]  # An empty slot has no length.
    slots, first_rows = np.unique(table[:, 0], return_index=True)  # A selection may have repeated a slot.
    loop_indices = table[first_rows, 1]
    identifiers = table[first_rows, 2:]
    is_of_this_loop = loop_indices == index
    # The slots are sorted, so a slot's number equals its position only if no earlier slot is missing.
    has_all_before = slots == np.arange(len(slots))
    return identifiers[is_of_this_loop], bool(has_all_before[is_of_this_loop].all())


def loop_of_sweep(
    dataset: xr.Dataset,
    harmonic: int,
    batch: int,
    index: int,
    family: str | Callable[..., Any] | None,
    *,
    in_child: bool,
) -> AnyLoop:
    """Draw one loop of a sweep again. If a user's family drew it, check the family against the store.

    With `in_child`, a user's family runs in a child process. The child takes a second or two to start, but a
    crash in the family then does not kill the calling process.
    """
    config = config_to_draw(dataset, family)
    requested = {"harmonic": harmonic, "batch": batch, "loop": index}
    harmonic, batch, index = (_checked_label(dataset, dim, value) for dim, value in requested.items())
    labels = {"harmonic": harmonic, "batch": batch}
    selected = select_first(dataset, labels)
    # In a dataset that pools several stores, use the seed and the batch number from the batch's own store.
    if dataset.attrs.get("seeds", 1) > 1:
        if not {"seed", "source_batch"} <= dataset.coords.keys():
            raise InputError(
                "This pooled dataset has lost its seed and source_batch coordinates. Load it again."
            )
        config = config.model_copy(update={"seed": int(selected.seed)})
        batch = int(selected.source_batch)
    first_number = batch * config.batch_size
    record = config.record(FAMILY_KEY)  # None for a built-in family
    if not record:
        return draw_one(config.origin, harmonic, first_number + index).loop(0)
    # A scan records the results of trial loops at each point, but only once that point has been run.
    if TRIALS in dataset.attrs and trials_at(config, dataset.attrs) is None:
        raise InputError(
            f"The scan has not been run for {describe_point(config.parameters)}. Pick another point."
        )
    neighbours = 0 if harmonic in record.probes else _NEIGHBOURS
    cutoffs, stored = _stored_loops(selected, first_number, index, neighbours)
    check_config = config.model_copy(update={"cutoffs": cutoffs or config.cutoffs})
    trial_seed = config_of(dataset).seed
    arguments = (check_config, trial_seed, harmonic, first_number + index, stored)
    if in_child:
        with closing_children():
            loop, is_same_code = call_isolated(_checked_loop, *arguments, suspect=record.name)
    else:
        loop, is_same_code = _checked_loop(*arguments)
    if not is_same_code:
        message = (
            f"{record.name} is not the code that made this sweep, though the loops that were checked agree."
        )
        warnings.warn(message, CosmicLoopsWarning, stacklevel=3)
    return loop


def select_first(data: Data, labels: Mapping[str, float]) -> Data:
    """Select by label, as `sel` does, but take the first match if a label is repeated.

    Labels for dimensions that `data` does not have are ignored.
    """
    indices = {
        dim: data[dim].values.tolist().index(label) for dim, label in labels.items() if dim in data.dims
    }
    return data.isel(indices)


def _stored_loops(
    batch: xr.Dataset, first_number: int, index: int, neighbours: int
) -> tuple[tuple[float, ...], list[StoredLoop]]:
    """Return a batch's cutoffs, and its stored results for the loop at `index` and for some other loops.

    `first_number` is the number in the sweep of the batch's loop 0, and `neighbours` is the maximum
    number of other loops to include. Both results are empty if the selection has no verdicts.
    """
    names = [name for name in PROVED_AND_FLAGS if name in batch]
    if "verdict" not in names or "cutoff" not in batch.coords:
        return (), []
    batch = batch[names].expand_dims([dim for dim in ("cutoff", "loop") if dim not in batch.dims])
    try:
        batch = batch.sortby("cutoff").transpose("cutoff", "loop").compute(scheduler="synchronous")
    except CosmicLoopsError:
        # The store can no longer be read, but the loop can still be drawn from the seed.
        return (), []
    # `stored_loop` and `stored_loops` take several batches, so add an axis for this one batch.
    arrays = {name: batch[name].values[..., None, :] for name in names}
    numbers = first_number + batch.loop.values[None]
    position = batch.loop.values.tolist().index(index)
    requested = stored_loop(arrays, numbers, batch=0, index=position)
    others = stored_loops(arrays, numbers, most=neighbours)
    return tuple(batch.cutoff.values.tolist()), [requested, *others]


def _checked_loop(
    config: Config, trial_seed: int, harmonic: int, number: int, stored: list[StoredLoop]
) -> tuple[AnyLoop, bool]:
    """Return a loop of the user's family, and whether the family's code is the version that was recorded.

    Raise an error if drawing the loop twice gives different loops, or if the family disagrees with the
    probes, the `stored` results or the *witness*, which is one trial loop that the store records.
    `trial_seed` is the seed of the witness, which in a pooled dataset may differ from this loop's seed.
    """
    record = config.record(FAMILY_KEY)
    assert record is not None
    loop = draw_one(config.origin, harmonic, number).loop(0)
    second_draw = repeated_values(config.origin, record.name, role="family", place=(harmonic, number))
    probes = ((harmonic, each) for each in within_time_budget(range(PROBES), least=2, seconds=_CHECK_SECONDS))
    others = ((harmonic, each) for each in within_time_budget(stored, least=1, seconds=_CHECK_SECONDS))
    # A loop's landmarks are the coordinates of two of its points, which serve to identify it.
    is_repeatable = are_close(landmarks(loop), [second_draw[name] for name in LANDMARKS])
    if not is_repeatable or first_difference(
        config, record, witness_seed=trial_seed, probes=probes, loops=others
    ):
        raise InputError(
            f"{record.name} does not draw the loops of this sweep at harmonic {harmonic}. Restore its code, "
            "which is in attrs['code'], and any data files that it reads."
        )
    return loop, record.is_version(config.code.description(record.name))


def config_to_draw(dataset: xr.Dataset, family: str | Callable[..., Any] | None) -> Config:
    """Return the sweep's config, with the code that is needed to draw its loops again."""
    return _with_family(_config_with_loops(dataset), family)


def _config_with_loops(dataset: xr.Dataset) -> Config:
    """Return the sweep's config. Reject a combination of direct and guided stores, which has no loops."""
    config = config_of(dataset)
    if "sampling" in dataset.coords:
        raise InputError(
            "A direct and a guided store together give only estimates. Load one alone for its loops."
        )
    return config


def _with_family(config: Config, family: str | Callable[..., Any] | None) -> Config:
    """Return the config with the code of its family attached, if that family is user-defined.

    The code comes from `family`, or else from an earlier call of `run` in this process.
    """
    record = config.record(FAMILY_KEY)
    if not record:
        if family not in (None, config.family):
            raise InputError(f"These are {config.family} loops. Leave out family.")
        return config
    code: UserCode | None
    if family is None:
        known = [
            (each.name, code) for each, code in _trusted_families.values() if each.is_same_function(record)
        ]
        if not known:
            raise InputError(
                f"These loops were drawn by {record.name}, and code that a store names is never run unasked. "
                f"If you trust that file, give {as_options(family=record.name)}."
            )
        name, code = known[-1]
    else:
        name, code = find_family(family)
    if not code:
        raise InputError(f"{name} does not draw the loops of this sweep. Its code is in attrs['code'].")
    records = (record.model_copy(update={"name": name}),)
    return config.model_copy(update={"family": name, "code": code, "functions": records})


def _checked_label(dataset: xr.Dataset, dim: str, value: Any) -> int:
    """Return the user's harmonic, batch or index as an int, checking that it is a label along `dim`."""
    name = "index" if dim == "loop" else dim
    labels = dataset[dim].values.ravel()
    try:
        number = value.item() if hasattr(value, "item") else value
        # Accept a float that is a whole number, as pandas converts a table's row to floats.
        number = int(number) if isinstance(number, float) and number.is_integer() else operator.index(number)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one whole number, not {value!r}.") from None
    if not len(labels):
        raise InputError(f"This selection has no {name} left. Select at least one.")
    if number not in labels:
        known = ", ".join(map(str, labels)) if dim == "harmonic" else f"{labels.min()} to {labels.max()}"
        raise InputError(f"This sweep has no {name} {number}; it has {known}.")
    return number
