"""Direct and guided sweeps of the same loops, side by side and in one fit."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from cosmicloops.measures.sampling.base import Sampling
from cosmicloops.measures.sampling.drawing import SAMPLINGS
from cosmicloops.study.dataset_layout import SAMPLING
from cosmicloops.study.fitting import FIT_VARIABLES, fit_coordinates, fit_laws
from cosmicloops.study.recorded_config import config_of
from cosmicloops.support.errors import CosmicLoopsError


def combine(direct: xr.Dataset, guided: xr.Dataset, fit_range: Sequence[int] | None) -> xr.Dataset:
    """Their estimates of p_stab along `sampling`, at the cutoffs that they share."""
    plain, config = config_of(direct), config_of(guided)
    sources = [json.loads(each.attrs["source"]) for each in (direct, guided)]
    refusal = f"{sources[0][0]} cannot be combined with {sources[1][0]}"
    if differences := plain.differences(config, ("family", "method")):
        raise CosmicLoopsError(f"{refusal}: its {differences}. Report on them apart.")
    if not (cutoffs := sorted({*plain.cutoffs} & {*config.cutoffs})):
        raise CosmicLoopsError(
            f"{refusal}: they share no cutoff. Add one to either config, and run it again."
        )
    parts = [
        each[[variable.name for variable in sampling.measures[0].summary]].sel(cutoff=cutoffs).astype(float)
        for each, sampling in zip((direct, guided), SAMPLINGS.values(), strict=True)
    ]
    names = xr.DataArray(list(SAMPLINGS), dims=SAMPLING.dims, attrs=SAMPLING.attrs)
    both = xr.concat(parts, names, data_vars="all", join="outer", combine_attrs="drop_conflicts")
    changes = {"harmonics": tuple(both.harmonic.values.tolist()), "cutoffs": tuple(cutoffs), "functions": ()}
    changes |= {"measure": (), "measure_stable": (), "measure_daughters": ()}
    config = config.model_copy(update=changes | {"fit_range": fit_range or config.fit_range})
    counts = (sampling.counts_to_fit(part) for sampling, part in zip(SAMPLINGS.values(), parts, strict=True))
    stable, trials = (np.concatenate(each) for each in zip(*counts, strict=True))
    fits = fit_laws(config, [n for part in parts for n in part.harmonic.values], stable, trials)
    both = both.assign({each.name: (each.dims, fits[each.name], each.attrs) for each in FIT_VARIABLES})
    caveats = [direct.attrs["caveats"], guided.attrs["caveats"]]
    if any(each.measure or each.measure_stable for each in map(config_of, (direct, guided))):
        caveats.append("Direct and guided stores share only p_stab. For other measures, take each alone.")
    both.attrs = {
        **config.attrs,
        "complete": min(direct.attrs["complete"], guided.attrs["complete"]),
        "caveats": "\n".join(filter(None, caveats)),
        "source": json.dumps(sources[0] + sources[1]),
    }
    return both.assign_coords(
        {each.name: (each.dims, labels, each.attrs) for each, labels in fit_coordinates(config).items()}
    )


def by_sampling(dataset: xr.Dataset) -> list[tuple[Sampling, xr.Dataset]]:
    """Each part of a combined dataset, or the whole of any other, with the way in which it was sampled."""
    if "sampling" not in dataset.dims:
        return [(config_of(dataset).sampler, dataset)]
    parts = []
    for sampling in SAMPLINGS.values():
        part = dataset.sel(sampling=sampling.name).dropna("harmonic", subset=["n_undecided"])
        own = {each.name: part[each.name].astype(each.dtype) for each in sampling.measures[0].summary}
        parts.append((sampling, part[[each.name for each in FIT_VARIABLES]].assign(own)))
    return parts
