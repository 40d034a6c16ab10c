"""How to repeat a sweep from its report alone: the configs, the commands, the seeds and the versions."""

import json
import shlex
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from cosmicloops.families.registry import family_class
from cosmicloops.study.config import Config
from cosmicloops.support.settings import config_text, keys_of_settings
from cosmicloops.usercode.records import is_user_defined

# This marks a page, a config or a script as ours, which a later report may replace.
MARK = "Written by cosmicloops"
_HEADER = f"# {MARK}, to repeat the results in this folder.\n"
_BYTES_WITH_MARK = 200


class Recipe(NamedTuple):
    """What a collaborator needs in order to get the same results again."""

    commands: list[str]
    files: dict[str, str]  # the text of each config or script that the commands name
    stores: list[str]  # the stores that the commands make
    seeds: list[int]
    functions: dict[str, str]  # the text of each of the user's functions
    keys: dict[str, str]  # the meaning of each key of the configs, and of each built-in parameter
    notes: list[str]
    versions: dict[str, str]


def free_name(folder: Path, name: str) -> str:
    """Return this name, with a number added if the folder already has a file of the user's under it."""
    path = Path(name)
    numbered = (f"{path.stem}_{number}{path.suffix}" for number in count(2))
    while _is_foreign(folder / name):
        name = next(numbered)
    return name


def earlier_recipe(folder: Path) -> list[Path]:
    """Return the configs and the scripts that an earlier recipe has left in a folder."""
    files = [*folder.glob("repeat*.yaml"), *folder.glob("repeat*.py")]
    return [file for file in files if not _is_foreign(file)]


def _is_foreign(path: Path) -> bool:
    if not path.is_file():
        return path.exists()
    with path.open("rb") as file:
        return MARK.encode() not in file.read(_BYTES_WITH_MARK)


def with_header(text: str) -> str:
    """Return a config or a script with a first line that says where it comes from."""
    return _HEADER + text


def recipe_of_sweep(attrs: Mapping[Any, Any], folder: Path) -> Recipe:
    """Return the runs that make a dataset with these attributes again, from configs in this folder.

    Each seed and each way of sampling has a store of its own. A store that was extended unevenly takes
    several runs.
    """
    # A scan that has just begun has no runs yet, and neither has a dataset from version 0.3.
    runs = json.loads(attrs.get("runs", "[]")) or [json.loads(attrs["config"])]
    keys = [(run["seed"], run.get("sampling")) for run in runs]
    stores = dict(zip(dict.fromkeys(keys), _numbered("repeat", ".zarr", len(set(keys))), strict=True))
    commands = []
    files = {}
    for run, key, name in zip(runs, keys, _numbered("repeat", ".yaml", len(runs)), strict=True):
        name = free_name(folder, name)
        files[name] = with_header(config_text(run))
        command = ["cosmicloops", "run", name]
        if Path(name).stem != Path(stores[key]).stem:
            command += ["--store", stores[key]]
        commands.append(shlex.join(command))
    functions = {record["name"]: record["source"] for record in json.loads(attrs.get("code", "[]"))}
    return Recipe(
        commands=commands,
        files=files,
        stores=list(stores.values()),
        seeds=list(dict.fromkeys(seed for seed, _ in keys)),
        functions=functions,
        keys=_meanings_of_keys(runs),
        notes=_notes_on_functions(runs),
        versions=json.loads(attrs.get("software") or "{}"),
    )


def recipe_of_report(attrs: Mapping[Any, Any], folder: Path) -> Recipe:
    """Return the recipe of a sweep, which ends by pooling its stores if it has several."""
    recipe = recipe_of_sweep(attrs, folder)
    report = "repeat-report"
    if len(recipe.stores) > 1:
        command = ["cosmicloops", "report", *recipe.stores, "--out", report]
        fit_range = json.loads(attrs["config"])["fit_range"]
        if fit_range:
            command += ["--fit-range", *map(str, fit_range)]
        recipe.commands.append(shlex.join(command))
    note = f"The new report will be in {report}, where its summary.txt can be compared with this one's."
    if not attrs["complete"]:
        note = f"The new report will be in {report}. It will be of the whole sweep, which this one is not."
    recipe.notes.insert(0, note)
    return recipe


def _numbered(stem: str, ending: str, total: int) -> list[str]:
    """Return this many names of files, which are numbered only if there are several."""
    if total == 1:
        return [stem + ending]
    return [f"{stem}-{number}{ending}" for number in range(1, total + 1)]


def _meanings_of_keys(runs: list[dict[str, Any]]) -> dict[str, str]:
    """Return the description of each key that these configs give, and of each built-in parameter in them."""
    keys = keys_of_settings(Config) + keys_of_settings(family_class(runs[0]["family"]))
    given = {name for run in runs for name in (*run, *run.get("parameters", {}))}
    return {key.name: key.meaning.replace("`", "") for key in keys if key.name in given}


def _notes_on_functions(runs: list[dict[str, Any]]) -> list[str]:
    """Say which files of the user's the runs need, as a report has only the text of their functions."""
    names = []
    for run in runs:
        names.append(run["family"])
        for key in ("measure", "measure_stable", "measure_daughters"):
            names += run.get(key, [])
    modules = sorted({name.partition(":")[0] for name in names if is_user_defined(name)})
    importable = [module for module in modules if module != "__main__"]
    notes = []
    if importable:
        notes.append(
            "The sweep also needs its author's own code, which is not in this folder. Put these modules "
            f"beside the config: {', '.join(importable)}."
        )
    if "__main__" in modules:
        notes.append(
            "The functions that the config names with __main__ were defined in a script or a notebook. Put "
            "them in a file mine.py beside the config, with their imports, and change __main__ to mine."
        )
    return notes
