"""The config that a dataset records, or that of the point which has been selected from a scan."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from cosmicloops.study.config import Config
from cosmicloops.support.errors import InputError
from cosmicloops.usercode.records import (
    FunctionRecord,
)

TRIALS = "trials_at_points"  # an attribute of a scan's dataset


def config_of(dataset: Any) -> Config:
    """For a selection from a scan, the parameters that were selected are held at their values."""
    with suppress(KeyError, TypeError, ValueError):
        if hasattr(dataset, "data_vars"):
            config = Config.from_attrs(dataset.attrs)
            held = {
                name: dataset[name].item()
                for name in config.axes
                if name in dataset.coords and not dataset[name].ndim
            }
            # A coordinate has only floats if any value is one, and the function must get what it was given.
            point = {
                name: values[values.index(held[name])] for name, values in config.axes.items() if name in held
            }
            return _with_records_of(config.at(point), dataset.attrs) if point else config
    raise InputError("Give the dataset of a sweep, as cosmicloops.load returns it.")


def trials_at(point: Config, attrs: Mapping[Any, Any]) -> dict[str, Any] | None:
    """What the user's functions gave at one point of a scan, by their keys. None if it has never been run."""
    values = point.loop_family.parameters.items()
    return next((each for held, each in json.loads(attrs.get(TRIALS, "[]")) if held.items() <= values), None)


def _with_records_of(point: Config, attrs: Mapping[Any, Any]) -> Config:
    trials = {} if point.axes else trials_at(point, attrs) or {}
    records = [
        FunctionRecord.model_validate(each.model_dump() | trials.get(each.key, {}))
        for each in point.functions
    ]
    return point.model_copy(update={"functions": tuple(records)})
