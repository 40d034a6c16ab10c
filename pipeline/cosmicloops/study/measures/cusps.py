"""The number of cusps in a period, for all loops and for the stable ones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from cosmicloops.physics.verdict import Verdict
from cosmicloops.study.variables import Arrays, Variable

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

    from cosmicloops.loops.loop import LoopBatch
    from cosmicloops.study.config import Config

_LOOP, _POINT = ("harmonic", "batch", "loop"), ("harmonic", "cutoff")

NAME = "cusps"
BINS: dict[Variable, np.ndarray] = {}
PER_BATCH = (
    Variable("n_cusps", _LOOP, "i4", "cusps proved in one period", masked=True),
    Variable(
        "cusps_complete",
        _LOOP,
        "i1",
        "whether n_cusps is proved to be all of them",
        masked=True,
        flags=("degenerate", "complete"),
    ),
)
SUMMARY = (
    Variable(
        "n_cusps_degenerate", ("harmonic",), "i8", "loops left out of the means, as their count is not proved"
    ),
    Variable("mean_cusps", ("harmonic",), "f8", "mean cusps a period"),
    Variable("mean_cusps_error", ("harmonic",), "f8", "standard error of mean_cusps"),
    Variable("mean_cusps_stable", _POINT, "f8", "mean cusps a period of the stable loops"),
    Variable("mean_cusps_stable_error", _POINT, "f8", "standard error of mean_cusps_stable"),
)


def compute(loops: LoopBatch, config: Config) -> Arrays:
    from cosmicloops.physics.cusps import count_cusps

    counts, complete, _ = count_cusps(*loops)
    return {"n_cusps": counts, "cusps_complete": complete}


def tally(batches: Arrays) -> Arrays:
    from cosmicloops.statistics.estimates import moments

    complete = batches["cusps_complete"] == 1
    return {
        "n_cusps_degenerate": (batches["cusps_complete"] == 0).sum(),
        "cusps": moments(batches["n_cusps"], complete),
        "cusps_stable": moments(batches["n_cusps"], complete & (batches["verdict"] == Verdict.STABLE.value)),
    }


def summarise(sums: Arrays, config: Config) -> Arrays:
    from cosmicloops.statistics.estimates import means_with_errors

    return {
        "n_cusps_degenerate": sums["n_cusps_degenerate"],
        **means_with_errors(sums, ("cusps", "cusps_stable")),
    }


def table(dataset: Dataset) -> list[str]:
    from cosmicloops.analysis.tables import aligned, mean_text

    header = ["N", "all loops", *(f"stable at {cutoff:g}" for cutoff in dataset.cutoff.values), "degenerate"]
    rows = []
    for harmonic in dataset.harmonic.values:
        data = dataset.sel(harmonic=harmonic)
        stable = [mean_text(data.sel(cutoff=cutoff), "cusps_stable") for cutoff in dataset.cutoff.values]
        rows.append([str(harmonic), mean_text(data, "cusps"), *stable, f"{data.n_cusps_degenerate.item():,}"])
    return ["Mean cusps a period", *aligned(header, rows)]


def figures(dataset: Dataset) -> Iterator[tuple[str, Figure]]:
    from cosmicloops.analysis.style import cutoff_label, label_harmonics, new_figure, points

    figure = new_figure(dataset)
    axes = figure.subplots()
    axes.errorbar(
        dataset.harmonic, dataset.mean_cusps, dataset.mean_cusps_error, label="all loops", **points(0)
    )
    for index, cutoff in enumerate(dataset.cutoff.values, 1):
        data = dataset.sel(cutoff=cutoff)
        label = f"stable loops, {cutoff_label(cutoff)}"
        axes.errorbar(
            data.harmonic, data.mean_cusps_stable, data.mean_cusps_stable_error, label=label, **points(index)
        )
    axes.set(ylabel="mean cusps a period (standard errors)", ylim=(0, None))
    label_harmonics(axes)
    axes.legend(loc="upper left")
    yield "cusps", figure
