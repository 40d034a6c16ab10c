"""Reading a config from what a user gives. The functions that it names are found, but are not run."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from cosmicloops.study.config import Config
from cosmicloops.support.errors import InputError
from cosmicloops.support.paths import as_path
from cosmicloops.support.settings import Settings, Source, as_list
from cosmicloops.usercode.bundle import Function, UserCode, code_from_text
from cosmicloops.usercode.records import MEASURE_ROLES, check_variable_name, is_users, name_of, read_name

Named = TypeVar("Named", bound=Settings)  # settings that have `named_functions` and `code`


def read_config(source: Source) -> Config:
    """Read a config from a dict, a file, or the name of a config that comes with the package."""
    if isinstance(source, SubmittedConfig):
        return Config.read(source).model_copy(update={"code": code_from_text(source.code)})
    if isinstance(source, Mapping):
        settings, given = with_names(source)
        return with_code(Config.read(settings), given)
    config = Config.read(_file_of(source))
    folder = as_path("config", source).absolute().parent
    return with_code(config, {}, folder)


def with_code(settings: Named, given: dict[str, Function], *folders: Path) -> Named:
    """Return the settings with the code of the functions that they name.

    A function that is not `given` is sought in these folders, and then in the current directory.
    """
    names = [name for name, _ in settings.named_functions]  # type: ignore[attr-defined]
    if not names:
        return settings
    return settings.model_copy(update={"code": UserCode.find(names, given, [*folders, Path.cwd()])})


def find_family(family: str | Function) -> tuple[str, UserCode | None]:
    """Return the name of a family that is given alone, and its code if it is the user's."""
    settings, given = with_names({"family": family})
    try:
        name = str(read_name(settings["family"]))
    except ValueError as error:
        raise InputError(f"family: {error}.") from None
    code = UserCode.find([name], given, [Path.cwd()]) if is_users(name) else None
    return name, code


class SubmittedConfig(dict[str, Any]):
    """The copy of a config that a SLURM job reads, with the user's code as it was at `submit`."""

    def __init__(self, file: str, code_file: str) -> None:
        super().__init__(Config.read(file).model_dump(mode="json"))
        self.code = Path(code_file).read_text(encoding="utf-8")


def with_names(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Function]]:
    """Return the settings with a name in place of each function, and a dict of those functions by name."""
    given: dict[str, Function] = {}

    def named(value: Any, alias: Any = None) -> Any:
        if not callable(value):
            return value
        name = name_of(value) if alias is None else f"__main__:{_checked_alias(alias)}"
        if given.setdefault(name, value) is not value:
            raise InputError(
                f"config: two functions are called {name}. Give each a name of its own, with def or in a "
                "dict such as {'big': first, 'small': second}."
            )
        return name

    def all_named(item: Any) -> list[Any]:
        if isinstance(item, Mapping) and any(map(callable, item.values())):
            return [named(value, alias) for alias, value in item.items()]
        return [named(item)]

    changes: dict[str, Any] = {}
    for role in MEASURE_ROLES:
        if settings.get(role) is not None:
            changes[role] = [name for item in as_list(settings[role]) for name in all_named(item)]
    if "family" in settings:
        changes["family"] = named(settings["family"])
    return {**settings, **changes}, given


def _checked_alias(alias: Any) -> str:
    try:
        return check_variable_name(alias)
    except ValueError as error:
        raise InputError(f"config: measure: {error}.") from None


def _file_of(source: Source) -> Source:
    """Return the file of the shipped config that has this name, unless `source` is itself a file."""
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
    """Return the files of the configs that come with the package, by name."""
    package = Path(__file__).parent.parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent.parent / "configs"
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}
