"""Recovering the config from a sweep's dataset, or from one point that has been selected from a scan.

A *point* of a scan is one combination of the values of its parameters.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from cosmicloops.study.config import Config
from cosmicloops.support.errors import InputError
from cosmicloops.usercode.records import FunctionRecord

# This attribute of a scan's dataset records, for each point, what the user's functions returned for a few
# *trial loops*. Those values show later whether a function has changed.
TRIALS = "trials_at_points"


def config_of(dataset: Any) -> Config:
    """Return the config that a dataset records.

    If single values of a scan's parameters have been selected, the config is fixed at those values.
    """
    with suppress(KeyError, TypeError, ValueError):
        if hasattr(dataset, "data_vars"):
            config = Config.from_attrs(dataset.attrs)
            selected = {
                name: dataset[name].item()
                for name in config.axes
                if name in dataset.coords and dataset[name].ndim == 0
            }
            # If any value of a parameter is a float, xarray converts all its values to floats. The user's
            # function must receive each value with its original type, so look up the equal value in the
            # config.
            point = {}
            for name, value in selected.items():
                config_values = config.axes[name]
                point[name] = config_values[config_values.index(value)]
            return _with_trial_values(config.at(point), dataset.attrs) if point else config
    raise InputError("Give the dataset of a sweep, as cosmicloops.load returns it.")


def trials_at(config: Config, attrs: Mapping[Any, Any]) -> dict[str, Any] | None:
    """Return what the user's functions gave for their trial loops, at the point that `config` describes.

    The result is keyed by `FunctionRecord.key`. It is None if that point has never been run.
    """
    parameter_items = config.loop_family.parameters.items()
    for point, trials in json.loads(attrs.get(TRIALS, "[]")):
        if point.items() <= parameter_items:  # The config has this point's value of every scanned parameter.
            return trials
    return None


def _with_trial_values(config: Config, attrs: Mapping[Any, Any]) -> Config:
    """Return the config of a point, with that point's trial values in the records of the user's functions.

    If some parameters are still scanned, the records keep the values that they have.
    """
    trials: dict[str, Any] = {}
    if not config.axes:
        trials = trials_at(config, attrs) or {}
    records = [
        FunctionRecord.model_validate(each.model_dump() | trials.get(each.key, {}))
        for each in config.functions
    ]
    return config.model_copy(update={"functions": tuple(records)})
