"""The config that a dataset records, or that of the point which has been selected from a scan."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from cosmicloops.study.config import Config
from cosmicloops.support.errors import InputError
from cosmicloops.usercode.records import FunctionRecord

TRIALS = "trials_at_points"  # an attribute of a scan's dataset


def config_of(dataset: Any) -> Config:
    """Return the config that a dataset records.

    If single values of a scan's parameters have been selected, the config is fixed at those values.
    """
    with suppress(KeyError, TypeError, ValueError):
        if hasattr(dataset, "data_vars"):
            config = Config.from_attrs(dataset.attrs)
            held = {
                name: dataset[name].item()
                for name in config.axes
                if name in dataset.coords and not dataset[name].ndim
            }
            # If any value is a float, the coordinate makes floats of them all. The user's function must get
            # each value as it was given, so the values are taken from the config.
            point = {}
            for name, value in held.items():
                given = config.axes[name]
                point[name] = given[given.index(value)]
            return _with_records_of(config.at(point), dataset.attrs) if point else config
    raise InputError("Give the dataset of a sweep, as cosmicloops.load returns it.")


def trials_at(point: Config, attrs: Mapping[Any, Any]) -> dict[str, Any] | None:
    """Return what the user's functions gave for their trial loops at one point of a scan, by their keys.

    Return None if that point has never been run.
    """
    values = point.loop_family.parameters.items()
    for held, trials in json.loads(attrs.get(TRIALS, "[]")):
        if held.items() <= values:
            return trials
    return None


def _with_records_of(point: Config, attrs: Mapping[Any, Any]) -> Config:
    """Return a point's config with its own trial values in the records of the user's functions."""
    trials: dict[str, Any] = {}
    if not point.axes:
        trials = trials_at(point, attrs) or {}
    records = [
        FunctionRecord.model_validate(each.model_dump() | trials.get(each.key, {}))
        for each in point.functions
    ]
    return point.model_copy(update={"functions": tuple(records)})
