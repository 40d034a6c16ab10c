"""The public function `cusps`, which regenerates a sweep's loops from its seed and tabulates their cusps."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosmicloops.commands.stored_loops import (
    config_to_draw,
    daughters_in_sweep,
    loop_of_sweep,
    select_first,
)
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.sampling.drawing import draw
from cosmicloops.measures.subject import DAUGHTER_ID_VARIABLES
from cosmicloops.study.config import Config
from cosmicloops.study.cusp_table import BURST_COLUMNS, CUSP_COLUMNS, cusp_rows
from cosmicloops.study.recorded_config import config_of
from cosmicloops.study.scan_selection import table_of_each_point
from cosmicloops.support.errors import InputError

_MOST_LOOPS = 200_000
# The *place* of a loop or of a daughter is its values in these columns, which identify it within a sweep.
_PLACE = ("harmonic", "batch", "loop")
_DAUGHTERS_PLACE = ("harmonic", "cutoff", "batch", "loop", "daughter")


def cusps(
    dataset: xr.Dataset,
    *,
    loops: str = "first",
    stable: bool = False,
    family: str | Callable[..., Any] | None = None,
) -> pd.DataFrame:
    """Tabulate the cusps of a sweep's loops or of their final daughters, with the sharpness of each.

    The loops are drawn again in this process, so any sweep will do, whatever it measured. That takes about a
    millisecond for each loop. For loops of your own, use `tabulate` with ``rows="cusps"``.

    Parameters
    ----------
    dataset : xarray.Dataset
        The sweep, as `run` or `load` gives it, or a selection from it. At most 200,000 loops are taken.
    loops : {"first", "daughters"}, default "first"
        Whether to take the loops as they were drawn, or their final daughters at each cutoff. Daughters take
        as long as their cascades do.
    stable : bool, default False
        Whether to take only the first loops that are stable at the smallest cutoff of the selection.
    family : str or callable, optional
        Your own family, if one drew the loops, as for `sweep_loop`.

    Returns
    -------
    pandas.DataFrame
        One row for each cusp in a period. Values are in units of σ, in the frame in which the loop was drawn.

        - ``harmonic``, ``batch`` and ``loop`` locate the loop, after any parameters of a scan.
        - ``cutoff`` and ``daughter`` locate a daughter, as for `sweep_loop`.
        - ``cusp`` numbers the cusps of a loop from 0, in order of time.
        - ``t``, ``sigma``, ``direction_x``, ``direction_y``, ``direction_z``, ``a_curvature`` and
          ``b_curvature`` are as for a `Cusp`.
        - ``sharpness`` is the geometric mean of the two curvatures, times the loop's length over 2π. It is 1
          where both halves curve like circles. It depends on the frame, so do not use it for a burst.
        - ``cusps_complete`` is false if the loop may have other cusps besides.
        - ``weight`` is the loop's weight. It is present only for guided sampling.
        - ``strength`` and ``beam_width`` describe the burst, as for a `Cusp`. Unlike the other columns, they
          are in the loop's rest frame.

    Examples
    --------
    >>> table = cl.cusps(cl.run("quick").sel(harmonic=11), stable=True)
    >>> print(table.groupby(["batch", "loop"]).ngroups, table.sharpness.median().round(1))
    76 3.1
    """
    config = config_of(dataset)
    if not isinstance(loops, str) or loops not in ("first", "daughters"):
        raise InputError(
            f"loops is {loops!r:.40}; use first or daughters. For the stable ones, give stable=True."
        )
    if loops == "daughters" and (stable or config.sampler.is_weighted):
        raise InputError("Stable loops and guided sweeps have no daughters but themselves. Leave out loops.")
    if "verdict" not in dataset:
        raise InputError(
            "This dataset has no verdicts. Give one sweep, or a selection that keeps that variable."
        )
    verdict = _at_smallest_cutoff(dataset.verdict)
    # A verdict of 0 marks a loop that was never tested.
    chosen = (verdict == Verdict.STABLE.value) if stable else (verdict > 0)
    count = int(chosen.sum())
    if count > _MOST_LOOPS:
        raise InputError(
            f"These are {count:,} loops, and the limit is {_MOST_LOOPS:,}. Select fewer, as in "
            f"ds.isel(batch=slice(10))."
        )
    if config.axes:  # The dataset is a scan.
        cusps_of_point = partial(cusps, loops=loops, stable=stable, family=family)
        # The columns for bursts came in a later version, which matters if a parameter has the same name.
        return table_of_each_point(dataset, cusps_of_point, later=BURST_COLUMNS)
    # Restore any dimension that the user's selection has dropped.
    dropped_dims = [dim for dim in _PLACE if dim not in chosen.dims]
    chosen = chosen.expand_dims(dropped_dims).transpose(*_PLACE).compute()
    drawn = _redraw_chosen(dataset, chosen, config_to_draw(dataset, family), family)
    if loops == "daughters":
        names = [name for name in ("verdict", "daughter_loop", *DAUGHTER_ID_VARIABLES) if name in dataset]
        stored_daughters = dataset[names].compute()
        rows = [row for place, loop in drawn for row in _rows_of_daughters(stored_daughters, place, loop)]
        table = pd.DataFrame(rows, columns=[*_DAUGHTERS_PLACE, *CUSP_COLUMNS, *BURST_COLUMNS])
        return table.sort_values(list(_DAUGHTERS_PLACE), kind="stable", ignore_index=True)
    rows = [place | cusp for place, loop in drawn for cusp in cusp_rows(loop)]
    weight_column = ["weight"] if config.sampler.is_weighted else []
    return pd.DataFrame(rows, columns=[*_PLACE, *CUSP_COLUMNS, *weight_column, *BURST_COLUMNS])


def _rows_of_daughters(dataset: xr.Dataset, place: dict[str, Any], loop: AnyLoop) -> Iterator[dict[str, Any]]:
    """Yield a row for each cusp of each final daughter of one loop, at each cutoff.

    `place` has the loop's harmonic, batch and index in the sweep.
    """
    for cutoff in np.unique(dataset.cutoff).tolist():
        labels = {"harmonic": place["harmonic"], "cutoff": cutoff, "batch": place["batch"]}
        batch = select_first(dataset, labels)
        for number, daughter in enumerate(daughters_in_sweep(loop, batch, place["loop"])):
            for cusp in cusp_rows(daughter):
                yield place | {"cutoff": cutoff, "daughter": number} | cusp


def _at_smallest_cutoff(verdict: xr.DataArray) -> xr.DataArray:
    """Return the verdicts at the smallest cutoff of the selection."""
    if "cutoff" not in verdict.dims:
        return verdict
    if not verdict.sizes["cutoff"]:
        # No cutoff is selected. The empty sum makes every verdict 0, as for a loop that was never tested.
        return verdict.sum("cutoff")
    return verdict.isel(cutoff=verdict.cutoff.values.argmin())


def _redraw_chosen(
    dataset: xr.Dataset, chosen: xr.DataArray, config: Config, family: Any
) -> Iterator[tuple[dict[str, Any], AnyLoop]]:
    """Regenerate each loop that the mask `chosen` marks, and yield `(place, loop)`.

    `chosen` has the dimensions (harmonic, batch, loop). `place` is a dict of the loop's labels along those
    dimensions, and includes the loop's weight if the sampling was guided.
    """
    checked_harmonics = set()
    has_chosen_loop = chosen.values.any(axis=-1)  # (harmonic, batch)
    for harmonic_position, batch_position in np.argwhere(has_chosen_loop):
        batch_mask = chosen[harmonic_position, batch_position]
        harmonic = batch_mask.harmonic.item()
        batch_label = batch_mask.batch.item()
        indices = np.sort(batch_mask.loop.values[batch_mask.values])
        if harmonic not in checked_harmonics:
            # This call raises an error if the user's family no longer draws the sweep's loops.
            loop_of_sweep(dataset, harmonic, batch_label, int(indices[0]), family, in_child=False)
            checked_harmonics.add(harmonic)
        # In a pooled dataset, each batch has the seed and the number that it had in its own store.
        seed = int(batch_mask.coords.get("seed", config.seed))
        origin = config.origin.with_seed(seed)
        source_batch = int(batch_mask.coords.get("source_batch", batch_label))
        first_number = source_batch * config.batch_size  # the number in its sweep of the batch's loop 0
        batch_loops = []
        for drawn in draw(origin, harmonic, first_number + indices):
            for position, number in enumerate(drawn.numbers.tolist()):
                place = {"harmonic": harmonic, "batch": batch_label, "loop": number - first_number}
                weight = {} if drawn.weights is None else {"weight": drawn.weights[position]}
                batch_loops.append((place | weight, drawn.loop(position)))
        yield from sorted(batch_loops, key=lambda place_and_loop: place_and_loop[0]["loop"])
