"""The *recipe* of a saved background: the script and the configs needed to reproduce it.

`cl.background` records its arguments as Python code, in the dataset's attribute `repeat`.
`cl.save_background` turns that record into a script, and adds the configs of any sweep that the background
was computed from. Those come from the sweep's attribute `runs`, which lists the runs that made the sweep.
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
from cosmicloops.reporting.recipe import Recipe, non_clashing_name, recipe_of_sweep, with_header

_PLACEHOLDER = "..."  # In a script, this replaces any value that cannot be written as code.
_MAX_ITEMS = 2000  # A longer list or table is replaced by the placeholder.
_OUTPUT_FOLDER = "repeat-background"  # the folder that the script writes
_CANNOT_REPEAT = (
    "No one script repeats these values. They were changed or joined after they were computed, or an earlier "
    "version computed them."
)


def record_of_call(source: Any, sweep: xr.Dataset | None, arguments: Mapping[str, Any]) -> str:
    """Return a JSON record of a call to `background`, from which a script can later be written.

    `source` is the call's first argument, and `arguments` holds the others. If the source is a sweep, then
    `sweep` is that sweep's dataset.
    """
    argument_code = _arguments_as_code(arguments)
    # Omit arguments that have their default values, so that passing a default explicitly gives the same
    # dataset as leaving it out.
    given = {name: text for name, text in argument_code.items() if text not in ("None", *_defaults_of(name))}
    record: dict[str, Any] = {"arguments": given}
    if sweep is None:
        record["source"] = _as_code(source)
    else:
        kept_attrs = ("runs", "code", "software")
        record["sweep"] = {name: sweep.attrs[name] for name in kept_attrs if name in sweep.attrs}
        record["batches"] = sweep.sizes.get("batch", 1)
    return json.dumps(record)


def _defaults_of(name: str) -> list[str]:
    """Return, as Python code, any values other than None that mean the default for this argument."""
    defaults: dict[str, list[Any]] = {
        "constant_dof": [False],
        "cosmology": [Cosmology()],
        "density": ["bos"],
        "density_factor": [1, 1.0],
    }
    return [_as_code(value) for value in defaults.get(name, [])]


def recipe_of_background(
    omega: xr.Dataset,
    ensembles: list[xr.Dataset],
    grid: Mapping[str, Any],
    observers: Mapping[str, Any],
    folder: Path,
) -> Recipe:
    """Return the recipe that reproduces this background: the runs of any sweep, followed by a script.

    `ensembles` holds each ensemble of `omega`, with its own assumptions. `grid` holds the background's
    tensions and frequencies, unless they are the defaults. `observers` holds the arguments about detectors
    and pulsars that the user gave to `save_background`. `folder` is where the recipe's files will be written.
    """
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
        if record["batches"] < _min_batch_count(runs):
            recipe.notes.append("This background is from only some of the batches that the runs will make.")
    lines = ["import cosmicloops as cl", ""]
    keywords = _arguments_as_code(grid) | record["arguments"]
    lines += _call_lines("omega = cl.background", positional=[source], keywords=keywords)
    if selection:
        lines.append(f"omega = omega.sel({_as_code(selection)})")
    lines += _call_lines(
        "summary = cl.save_background",
        positional=["omega", repr(_OUTPUT_FOLDER)],
        keywords=_arguments_as_code(observers),
    )
    script = "\n".join([*lines, "print(summary)", ""])
    name = non_clashing_name(folder, "repeat.py")
    recipe.files[name] = with_header(script)
    recipe.commands.append(f"python {name}")
    recipe.notes.insert(0, f"The new background will be in {_OUTPUT_FOLDER}.")
    recipe.notes.append("If the script reads a file that is not in this folder, ask its author for it.")
    if _PLACEHOLDER in script:
        recipe.notes.append(
            f"Where the script has {_PLACEHOLDER}, its author gave loops, rows or code of their own."
        )
    return recipe._replace(versions=recipe.versions | versions)


def _shared_record(ensembles: list[xr.Dataset]) -> dict[str, Any] | None:
    """Return the record of the one call that all these ensembles came from, or None if there is none."""
    if any(UNTRACED_ASSUMPTIONS in ensemble.attrs.get("caveats", "") for ensemble in ensembles):
        return None
    # If an ensemble was joined from the results of several calls, its attribute has a line for each call. A
    # missing attribute counts as the JSON "null", which is read as None.
    records = {
        line for ensemble in ensembles for line in ensemble.attrs.get(CALL_ATTRIBUTE, "null").splitlines()
    }
    return json.loads(records.pop()) if len(records) == 1 else None


def _selection(omega: xr.Dataset, runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the indexers for `.sel` that reduce the background of the whole sweep to `omega`.

    The harmonic, the cutoff and each scanned parameter are coordinates of the sweep. A coordinate gets an
    indexer if it is a scalar in `omega`, or if its values in `omega` differ from those in the sweep.
    """
    sweep_values: dict[str, set[Any]] = {}
    for run in runs:
        scanned = {
            name: values for name, values in run.get("parameters", {}).items() if isinstance(values, list)
        }
        for name, values in {"harmonic": run["harmonics"], "cutoff": run["cutoffs"], **scanned}.items():
            # A parameter's coordinate has this prefix if its plain name would clash with another coordinate.
            label = f"parameter_{name}" if f"parameter_{name}" in omega.coords else name
            sweep_values.setdefault(label, set()).update(values)
    omega_values = {name: omega[name].values for name in sweep_values if name in omega.coords}
    return {
        name: values
        for name, values in omega_values.items()
        if values.ndim == 0 or set(values) != sweep_values[name]
    }


def _min_batch_count(runs: list[dict[str, Any]]) -> int:
    """Return a lower bound on the number of batches in the dataset that these runs produce.

    Runs with the same seed share their batches, whereas the batches of different seeds are concatenated.
    """
    by_seed: dict[int, int] = {}
    for run in runs:
        by_seed[run["seed"]] = max(run["batches"], by_seed.get(run["seed"], 0))
    return sum(by_seed.values())


def _call_lines(start: str, positional: list[Any], keywords: Mapping[str, str]) -> list[str]:
    """Return the lines of code for a function call. With keywords, each argument gets its own line.

    `start` is the text that precedes the opening bracket.
    """
    if not keywords:
        return [f"{start}({', '.join(positional)})"]
    arguments = [*positional, *(f"{name}={value}" for name, value in keywords.items())]
    return [f"{start}(", *(f"    {argument}," for argument in arguments), ")"]


def _arguments_as_code(arguments: Mapping[str, Any]) -> dict[str, str]:
    return {name: _as_code(value) for name, value in arguments.items()}


def _as_code(value: Any) -> str:
    """Return Python code for a simple value. Any other, such as a function, becomes the placeholder."""
    if isinstance(value, np.ndarray | np.generic):
        return _as_code(value.tolist()) if value.size <= _MAX_ITEMS else _PLACEHOLDER
    if isinstance(value, str | os.PathLike):
        return repr(str(value))
    if value is None or isinstance(value, int | float):
        return repr(value)
    if isinstance(value, PowerLaw | Cosmology):
        given = {field.name: getattr(value, field.name) for field in fields(value)}
        arguments = [f"{name}={_as_code(each)}" for name, each in given.items() if each is not None]
        return f"cl.{type(value).__name__}({', '.join(arguments)})"
    if isinstance(value, dict) and len(value) <= _MAX_ITEMS:
        return "{" + ", ".join(f"{_as_code(key)}: {_as_code(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple) and len(value) <= _MAX_ITEMS:
        items = list(map(_as_code, value))
        return _PLACEHOLDER if _PLACEHOLDER in items else f"[{', '.join(items)}]"
    return _PLACEHOLDER
