"""Reading a config from a dict, a YAML file or the name of a config that comes with the package.

The code of any user's function that the config names is located, but the function is not run.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from cosmicloops.study.config import Config
from cosmicloops.support.errors import InputError
from cosmicloops.support.paths import as_path
from cosmicloops.support.settings import Settings, Source, as_list
from cosmicloops.usercode.bundle import Function, UserCode, code_from_text
from cosmicloops.usercode.records import (
    MEASURE_ROLES,
    check_variable_name,
    is_user_defined,
    name_of,
    read_name,
)

# This type must have the attributes `named_functions` and `code`, as `Config` and `TableSettings` do.
SettingsType = TypeVar("SettingsType", bound=Settings)


def read_config(source: Source) -> Config:
    """Read a config from a dict, a file, or the name of a config that comes with the package."""
    if isinstance(source, SubmittedConfig):
        return Config.read(source).model_copy(update={"code": code_from_text(source.code)})
    if isinstance(source, Mapping):
        settings, functions = replace_functions_with_names(source)
        return with_code(Config.read(settings), functions)
    config = Config.read(_resolve_config_name(source))
    folder = as_path("config", source).absolute().parent
    return with_code(config, {}, folder)  # A file can only name functions, and holds no function objects.


def with_code(settings: SettingsType, functions: dict[str, Function], *folders: Path) -> SettingsType:
    """Return a copy of the settings whose `code` holds the user's functions that the settings name.

    `functions` holds, by name, the functions that were passed as Python objects. Any other function is looked
    for in `folders`, and then in the current directory.
    """
    names = [name for name, _ in settings.named_functions]  # type: ignore[attr-defined]
    if not names:
        return settings
    return settings.model_copy(update={"code": UserCode.find(names, functions, [*folders, Path.cwd()])})


def find_family(family: str | Function) -> tuple[str, UserCode | None]:
    """Return the name and the code of a family that was passed as an argument, and not in a config.

    `family` is a name or a function. The code is None for a built-in family.
    """
    settings, functions = replace_functions_with_names({"family": family})
    try:
        name = str(read_name(settings["family"]))
    except ValueError as error:
        raise InputError(f"family: {error}.") from None
    code = UserCode.find([name], functions, [Path.cwd()]) if is_user_defined(name) else None
    return name, code


class SubmittedConfig(dict[str, Any]):
    """The copy of a config that a SLURM job reads, with the user's code as it was at submission."""

    def __init__(self, file: str, code_file: str) -> None:
        super().__init__(Config.read(file).model_dump(mode="json"))
        self.code = Path(code_file).read_text(encoding="utf-8")


def replace_functions_with_names(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Function]]:
    """Replace each function object in the settings with its name.

    Return the new settings, and a dict that maps those names to the functions.
    """
    functions: dict[str, Function] = {}

    def register(value: Any, alias: Any = None) -> Any:
        """Add a function to `functions` and return its name. Return any other value unchanged."""
        if not callable(value):
            return value
        # An alias is the function's key in a dict of measures. It is put in the form module:function, which
        # marks a name as that of a user's function.
        name = name_of(value) if alias is None else f"__main__:{_checked_alias(alias)}"
        if functions.setdefault(name, value) is not value:
            raise InputError(
                f"config: two functions are called {name}. Give each a name of its own, with def or in a "
                "dict such as {'big': first, 'small': second}."
            )
        return name

    def names_in_entry(item: Any) -> list[Any]:
        """Return the names for one entry of a list of measures, which may be a dict {alias: function}."""
        if isinstance(item, Mapping) and any(map(callable, item.values())):
            return [register(value, alias) for alias, value in item.items()]
        return [register(item)]

    changes: dict[str, Any] = {}
    for role in MEASURE_ROLES:
        if settings.get(role) is not None:
            changes[role] = [name for item in as_list(settings[role]) for name in names_in_entry(item)]
    if "family" in settings:
        changes["family"] = register(settings["family"])
    return {**settings, **changes}, functions


def _checked_alias(alias: Any) -> str:
    """Return the name that the user chose for a function, after checking that it can name a variable."""
    try:
        return check_variable_name(alias)
    except ValueError as error:
        raise InputError(f"config: measure: {error}.") from None


def _resolve_config_name(source: Source) -> Source:
    """Return the path of the shipped config that `source` names, or else `source` unchanged.

    An existing file takes precedence over a shipped config of the same name.
    """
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
    # An installed package has the configs inside it. A checkout has them at the top of the repository.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent.parent / "configs"
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}
