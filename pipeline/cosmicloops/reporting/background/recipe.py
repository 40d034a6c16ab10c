"""How to repeat a background from its folder alone.

`background` records its arguments as Python source, in the attribute `repeat`. Saving the background turns
that record into a script, with the configs of any sweep that it was made from.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cosmicloops.cosmology.assumptions import CALL_ATTRIBUTE, UNTRACED_ASSUMPTIONS
from cosmicloops.cosmology.expansion import Cosmology
from cosmicloops.cosmology.spectra import PowerLaw
from cosmicloops.observables.ensembles import each_background
from cosmicloops.reporting.recipe import Recipe, free_name, recipe_of_sweep, with_header

_GAP = "..."  # This stands in a script for what only the user can supply.
_MOST_ITEMS = 2000  # A longer list or table is left as a gap.
_OUT = "repeat-background"
_CANNOT_REPEAT = (
    "No one script repeats these values. They were changed or joined after they were computed, or an earlier "
    "version computed them."
)


def record_of_call(source: Any, sweep: xr.Dataset | None, arguments: Mapping[str, Any]) -> str:
    """Return the record of a call of `background`, with the source or its sweep and the other arguments."""
    sources = _as_sources(arguments)
    # An argument at its default is left out, so that giving it makes no difference to the dataset.
    given = {name: text for name, text in sources.items() if text not in ("None", *_defaults_of(name))}
    record: dict[str, Any] = {"arguments": given}
    if sweep is None:
        record["source"] = _as_source(source)
    else:
        kept = ("runs", "code", "software")
        record["sweep"] = {name: sweep.attrs[name] for name in kept if name in sweep.attrs}
        record["batches"] = sweep.sizes.get("batch", 1)
    return json.dumps(record)


def _defaults_of(name: str) -> list[str]:
    """Return, as Python source, the values besides None that are an argument's default in `background`."""
    defaults: dict[str, list[Any]] = {
        "constant_dof": [False],
        "cosmology": [Cosmology()],
        "density": ["bos"],
        "density_factor": [1, 1.0],
    }
    return [_as_source(value) for value in defaults.get(name, [])]


def recipe_of_background(
    omega: xr.Dataset,
    grid: Mapping[str, Any],
    observers: Mapping[str, Any],
    folder: Path,
) -> Recipe:
    """Return the script that saves this background again, after the runs of any sweep that it needs.

    `grid` has its tensions and frequencies, unless they are the default ones. `observers` has the arguments
    that the user gave `save_background`.
    """
    ensembles = [one for _, one in each_background(omega)]
    attrs = ensembles[0].attrs
    recipe = Recipe(commands=[], files={}, stores=[], seeds=[], functions={}, keys={}, notes=[], versions={})
    versions = json.loads(attrs["software"])
    record = _shared_record(ensembles)
    if record is None:
        return recipe._replace(notes=[_CANNOT_REPEAT], versions=versions)
    source = record.get("source")
    selection = {}
    if "sweep" in record:
        recipe = recipe_of_sweep({"config": attrs["config"], **record["sweep"]}, folder)
        source = repr(recipe.stores[0] if len(recipe.stores) == 1 else recipe.stores)
        runs = json.loads(record["sweep"].get("runs", "[]"))
        selection = _selection(omega, runs)
        if record["batches"] < _least_batches(runs):
            recipe.notes.append("This background is from only some of the batches that the runs will make.")
    lines = ["import cosmicloops as cl", ""]
    lines += _call("omega = cl.background", [source], _as_sources(grid) | record["arguments"])
    if selection:
        lines.append(f"omega = omega.sel({_as_source(selection)})")
    lines += _call("summary = cl.save_background", ["omega", repr(_OUT)], _as_sources(observers))
    script = "\n".join([*lines, "print(summary)", ""])
    name = free_name(folder, "repeat.py")
    recipe.files[name] = with_header(script)
    recipe.commands.append(f"python {name}")
    recipe.notes.insert(0, f"The new background will be in {_OUT}.")
    recipe.notes.append("If the script reads a file that is not in this folder, ask its author for it.")
    if _GAP in script:
        recipe.notes.append(f"Where the script has {_GAP}, its author gave loops, rows or code of their own.")
    return recipe._replace(versions=recipe.versions | versions)


def _shared_record(ensembles: list[xr.Dataset]) -> dict[str, Any] | None:
    """Return the record of the one call that all these ensembles came from, or None if there is none."""
    if any(UNTRACED_ASSUMPTIONS in one.attrs.get("caveats", "") for one in ensembles):
        return None
    # An ensemble that was pieced together has a line for each piece.
    records = {line for one in ensembles for line in one.attrs.get(CALL_ATTRIBUTE, "null").splitlines()}
    return json.loads(records.pop()) if len(records) == 1 else None


def _selection(omega: xr.Dataset, runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the harmonics, cutoffs and parameters that a background has, where its sweep has others too."""
    whole: dict[str, set[Any]] = {}
    for run in runs:
        scanned = {
            name: values for name, values in run.get("parameters", {}).items() if isinstance(values, list)
        }
        for name, values in {"harmonic": run["harmonics"], "cutoff": run["cutoffs"], **scanned}.items():
            # A background renames a parameter that has the name of one of its own coordinates.
            label = f"parameter_{name}" if f"parameter_{name}" in omega.coords else name
            whole.setdefault(label, set()).update(values)
    held = {name: omega[name].values for name in whole if name in omega.coords}
    return {name: values for name, values in held.items() if not values.ndim or set(values) != whole[name]}


def _least_batches(runs: list[dict[str, Any]]) -> int:
    """Return how many batches the dataset of these runs has at least. Those of each seed lie end to end."""
    by_seed: dict[int, int] = {}
    for run in runs:
        by_seed[run["seed"]] = max(run["batches"], by_seed.get(run["seed"], 0))
    return sum(by_seed.values())


def _call(start: str, positional: list[Any], keywords: Mapping[str, str]) -> list[str]:
    """Return the lines of a call, with a line for each argument if it has keywords."""
    if not keywords:
        return [f"{start}({', '.join(positional)})"]
    arguments = [*positional, *(f"{name}={value}" for name, value in keywords.items())]
    return [f"{start}(", *(f"    {argument}," for argument in arguments), ")"]


def _as_sources(arguments: Mapping[str, Any]) -> dict[str, str]:
    return {name: _as_source(value) for name, value in arguments.items()}


def _as_source(value: Any) -> str:
    """Return Python source for a plain value. Anything else, such as a function or a loop, is a gap."""
    if isinstance(value, np.ndarray | np.generic):
        return _as_source(value.tolist()) if value.size <= _MOST_ITEMS else _GAP
    if isinstance(value, str | os.PathLike):
        return repr(str(value))
    if value is None or isinstance(value, int | float):
        return repr(value)
    if isinstance(value, PowerLaw | Cosmology):
        given = {field.name: getattr(value, field.name) for field in fields(value)}
        arguments = [f"{name}={_as_source(each)}" for name, each in given.items() if each is not None]
        return f"cl.{type(value).__name__}({', '.join(arguments)})"
    if isinstance(value, dict) and len(value) <= _MOST_ITEMS:
        return "{" + ", ".join(f"{_as_source(key)}: {_as_source(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple) and len(value) <= _MOST_ITEMS:
        items = list(map(_as_source, value))
        return _GAP if _GAP in items else f"[{', '.join(items)}]"
    return _GAP
