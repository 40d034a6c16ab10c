"""Combining a direct and a guided sweep of the same family into one dataset, with a joint fit.

A *direct* sweep draws a fair sample of loops. A *guided* sweep prefers stable loops, and has weights that
undo the preference. `SAMPLINGS` lists the two methods in that order.
"""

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
    """Return one dataset with both sweeps' estimates of `p_stable`, and with fits to the two together.

    The estimates lie along the dimension `sampling`. Only the cutoffs that both sweeps have are kept.
    """
    direct_config = config_of(direct)
    guided_config = config_of(guided)
    direct_sources = json.loads(direct.attrs["source"])
    guided_sources = json.loads(guided.attrs["source"])
    error_prefix = f"{direct_sources[0]} cannot be combined with {guided_sources[0]}"
    differences = direct_config.differences(guided_config, ("family", "method"))
    if differences:
        raise CosmicLoopsError(f"{error_prefix}: its {differences}. Report on them separately.")
    cutoffs = sorted({*direct_config.cutoffs} & {*guided_config.cutoffs})
    if not cutoffs:
        raise CosmicLoopsError(
            f"{error_prefix}: they share no cutoff. Add one to either config, and run it again."
        )
    parts = []
    for dataset, sampling in zip((direct, guided), SAMPLINGS.values(), strict=True):
        # The first measure of a sampling method is its verdicts.
        estimates = [variable.name for variable in sampling.measures[0].summary]
        parts.append(dataset[estimates].sel(cutoff=cutoffs).astype(float))
    sampling_coordinate = xr.DataArray(list(SAMPLINGS), dims=SAMPLING.dims, attrs=SAMPLING.attrs)
    both = xr.concat(
        parts, dim=sampling_coordinate, data_vars="all", join="outer", combine_attrs="drop_conflicts"
    )
    # The combined dataset records the guided sweep's config, with no measures and no user's functions.
    changes = {"harmonics": tuple(both.harmonic.values.tolist()), "cutoffs": tuple(cutoffs), "functions": ()}
    changes |= {"measure": (), "measure_stable": (), "measure_daughters": ()}
    config = guided_config.model_copy(update=changes | {"fit_range": fit_range or guided_config.fit_range})
    # Each sweep's estimates become binomial counts, with a row for each harmonic. The rows are stacked, so a
    # harmonic that is in both sweeps enters the fit twice.
    counts = (sampling.counts_to_fit(part) for sampling, part in zip(SAMPLINGS.values(), parts, strict=True))
    stable_by_sweep, trials_by_sweep = zip(*counts, strict=True)
    stable = np.concatenate(stable_by_sweep)
    trials = np.concatenate(trials_by_sweep)
    harmonics = [n for part in parts for n in part.harmonic.values]
    fits = fit_laws(config, harmonics, stable, trials)
    both = both.assign({each.name: (each.dims, fits[each.name], each.attrs) for each in FIT_VARIABLES})
    caveats = [direct.attrs["caveats"], guided.attrs["caveats"]]
    if any(each.measure or each.measure_stable for each in (direct_config, guided_config)):
        caveats.append("Direct and guided stores share only p_stab. For other measures, take each alone.")
    both.attrs = {
        **config.attrs,
        "complete": min(direct.attrs["complete"], guided.attrs["complete"]),
        "caveats": "\n".join(filter(None, caveats)),
        "source": json.dumps(direct_sources + guided_sources),
        "runs": json.dumps(json.loads(direct.attrs["runs"]) + json.loads(guided.attrs["runs"])),
        "software": guided.attrs["software"],
    }
    return both.assign_coords(
        {each.name: (each.dims, labels, each.attrs) for each, labels in fit_coordinates(config).items()}
    )


def by_sampling(dataset: xr.Dataset) -> list[tuple[Sampling, xr.Dataset]]:
    """Split a dataset from `combine` into a pair (sampling method, dataset) for each method.

    For any other dataset, the result has a single pair, which holds the whole dataset.
    """
    if "sampling" not in dataset.dims:
        return [(config_of(dataset).sampler, dataset)]
    parts = []
    for sampling in SAMPLINGS.values():
        # `combine` made the estimates floats, with NaN at the harmonics that a sweep lacks. Undo that.
        part = dataset.sel(sampling=sampling.name).dropna("harmonic", subset=["n_undecided"])
        estimates = {each.name: part[each.name].astype(each.dtype) for each in sampling.measures[0].summary}
        fits = part[[each.name for each in FIT_VARIABLES]]
        parts.append((sampling, fits.assign(estimates)))
    return parts
