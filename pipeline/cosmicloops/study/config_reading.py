"""From what a user gives to a config. This finds the functions that it names, and runs none of them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosmicloops.study.config import Config
from cosmicloops.support.errors import InputError
from cosmicloops.support.paths import as_path
from cosmicloops.support.yaml_settings import Source, as_list
from cosmicloops.usercode.bundle import Function, UserCode, code_from_text
from cosmicloops.usercode.records import MEASURE_ROLES, check_variable_name, name_of


def read_config(source: Source) -> Config:
    """A config from a dict, a file, or the name of one that comes with the package."""
    if isinstance(source, SubmittedConfig):
        return Config.read(source).model_copy(update={"code": code_from_text(source.code)})
    if isinstance(source, Mapping):
        settings, given = _with_names(source)
        config, folders = Config.read(settings), [Path.cwd()]
    else:
        config, given = Config.read(_file_of(source)), {}
        folders = [as_path("config", source).absolute().parent, Path.cwd()]
    if names := [name for name, _ in config.named_functions]:
        return config.model_copy(update={"code": UserCode.find(names, given, folders)})
    return config


class SubmittedConfig(dict[str, Any]):
    """The copy of a config that a SLURM job reads, with the user's code as it was at `submit`."""

    def __init__(self, file: str, code_file: str) -> None:
        super().__init__(Config.read(file).model_dump(mode="json"))
        self.code = Path(code_file).read_text(encoding="utf-8")


def _with_names(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Function]]:
    """Each function that is given is replaced by its name."""
    given: dict[str, Function] = {}

    def named(value: Any, alias: Any = None) -> Any:
        if not callable(value):
            return value
        name = name_of(value) if alias is None else f"__main__:{_checked_alias(alias)}"
        if given.setdefault(name, value) is not value:
            raise InputError(
                f"config: two functions are called {name}. Give each a name of its own, with def or in a "
                f"dict "
                "such as {'big': first, 'small': second}."
            )
        return name

    def all_named(item: Any) -> list[Any]:
        if isinstance(item, Mapping) and any(map(callable, item.values())):
            return [named(value, alias) for alias, value in item.items()]
        return [named(item)]

    changes: dict[str, Any] = {
        role: [name for item in as_list(settings[role]) for name in all_named(item)]
        for role in MEASURE_ROLES
        if settings.get(role) is not None
    }
    return {**settings, **changes, "family": named(settings.get("family"))}, given


def _checked_alias(alias: Any) -> str:
    try:
        return check_variable_name(alias)
    except ValueError as error:
        raise InputError(f"config: measure: {error}.") from None


def _file_of(source: Source) -> Source:
    if isinstance(source, str | os.PathLike) and not os.path.isfile(as_path("config", source)):
        shipped = shipped_configs()
        if str(source) in shipped:
            return shipped[str(source)]
        if not os.path.exists(os.path.expanduser(source)):
            raise InputError(
                f"There is no config {source}. Give a YAML file, or one of these names: {', '.join(shipped)}."
            )
    return source


def shipped_configs() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent.parent / "configs"
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}
