"""The *recipe* in a report: the configs, commands, seeds and versions needed to reproduce the sweep."""

import json
import shlex
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from cosmicloops.families.registry import family_class
from cosmicloops.study.config import Config
from cosmicloops.support.files import MARK
from cosmicloops.support.settings import config_text, keys_of_settings
from cosmicloops.usercode.records import is_user_defined

_HEADER = f"# {MARK}, to repeat the results in this folder.\n"
_BYTES_WITH_MARK = 200  # The mark is looked for in this many bytes at the start of a file.


class Recipe(NamedTuple):
    """What a collaborator needs in order to get the same results again."""

    commands: list[str]
    files: dict[str, str]  # the text of each config or script that the commands use, by file name
    stores: list[str]  # the stores that the commands make
    seeds: list[int]
    functions: dict[str, str]  # the source code of each of the user's functions, by name
    keys: dict[str, str]  # the meaning of each key of the configs, and of each built-in parameter
    notes: list[str]
    versions: dict[str, str]  # the version of each software package that was used


def non_clashing_name(folder: Path, name: str) -> str:
    """Return `name`, with a number added if writing to it would overwrite a file that we did not generate."""
    path = Path(name)
    numbered = (f"{path.stem}_{number}{path.suffix}" for number in count(2))
    while is_foreign(folder / name):
        name = next(numbered)
    return name


def earlier_recipe_files(folder: Path) -> list[Path]:
    """Return the configs and the scripts that an earlier recipe has left in a folder."""
    files = [*folder.glob("repeat*.yaml"), *folder.glob("repeat*.py")]
    return [file for file in files if not is_foreign(file)]


def is_foreign(path: Path) -> bool:
    """Return whether something exists at this path that cosmicloops did not generate, judging by `MARK`."""
    if not path.is_file():
        return path.exists()
    with path.open("rb") as file:
        return MARK.encode() not in file.read(_BYTES_WITH_MARK)


def with_header(text: str) -> str:
    """Return the text of a config or a script, preceded by a comment that marks it as generated."""
    return _HEADER + text


def recipe_of_sweep(attrs: Mapping[Any, Any], folder: Path) -> Recipe:
    """Return the recipe that reproduces a dataset with these attributes.

    The recipe's configs are named so that they can be written in `folder` without overwriting a user's file.

    Each combination of a seed and a sampling method gets its own store. One store may need several runs, if
    it was extended unevenly, as by adding batches for only some of its harmonics.
    """
    # `runs` holds one config for each run. A scan that has just begun has recorded no runs yet, and neither
    # has a dataset from version 0.3, so fall back on the dataset's own config.
    runs = json.loads(attrs.get("runs", "[]")) or [json.loads(attrs["config"])]
    store_ids = [(run["seed"], run.get("sampling")) for run in runs]  # Runs with equal ids share a store.
    distinct_ids = list(dict.fromkeys(store_ids))
    store_names = _numbered_names("repeat", ".zarr", len(distinct_ids))
    stores = dict(zip(distinct_ids, store_names, strict=True))
    config_names = _numbered_names("repeat", ".yaml", len(runs))
    commands = []
    files = {}
    for run, store_id, name in zip(runs, store_ids, config_names, strict=True):
        name = non_clashing_name(folder, name)
        files[name] = with_header(config_text(run))
        command = ["cosmicloops", "run", name]
        # By default, `cosmicloops run` names the store after the config.
        if Path(name).stem != Path(stores[store_id]).stem:
            command += ["--store", stores[store_id]]
        commands.append(shlex.join(command))
    functions = {record["name"]: record["source"] for record in json.loads(attrs.get("code", "[]"))}
    return Recipe(
        commands=commands,
        files=files,
        stores=list(stores.values()),
        seeds=list(dict.fromkeys(seed for seed, _ in store_ids)),
        functions=functions,
        keys=_meanings_of_keys(runs),
        notes=_notes_on_functions(runs),
        versions=json.loads(attrs.get("software") or "{}"),
    )


def recipe_of_report(attrs: Mapping[Any, Any], folder: Path) -> Recipe:
    """Return the recipe of a sweep's report. If there are several stores, a last command pools them."""
    recipe = recipe_of_sweep(attrs, folder)
    report_folder = "repeat-report"
    if len(recipe.stores) > 1:
        command = ["cosmicloops", "report", *recipe.stores, "--out", report_folder]
        fit_range = json.loads(attrs["config"])["fit_range"]
        if fit_range:
            command += ["--fit-range", *map(str, fit_range)]
        recipe.commands.append(shlex.join(command))
    note = (
        f"The new report will be in {report_folder}, where its summary.txt can be compared with this one's."
    )
    if not attrs["complete"]:
        note = (
            f"The new report will be in {report_folder}. "
            "It will be of the whole sweep, which this one is not."
        )
    recipe.notes.insert(0, note)
    return recipe


def _numbered_names(stem: str, suffix: str, total: int) -> list[str]:
    """Return `total` file names, which are numbered only if there is more than one."""
    if total == 1:
        return [stem + suffix]
    return [f"{stem}-{number}{suffix}" for number in range(1, total + 1)]


def _meanings_of_keys(runs: list[dict[str, Any]]) -> dict[str, str]:
    """Return the description of each key and each built-in parameter that appears in these configs."""
    keys = keys_of_settings(Config) + keys_of_settings(family_class(runs[0]["family"]))
    given = {name for run in runs for name in (*run, *run.get("parameters", {}))}
    return {key.name: key.meaning.replace("`", "") for key in keys if key.name in given}


def _notes_on_functions(runs: list[dict[str, Any]]) -> list[str]:
    """Return notes that name the user's modules which the runs need.

    A report holds the source of the user's functions, but not the rest of the modules that define them.
    """
    names = []
    for run in runs:
        names.append(run["family"])
        for key in ("measure", "measure_stable", "measure_daughters"):
            names += run.get(key, [])
    # A user's function is named as "module:function".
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
