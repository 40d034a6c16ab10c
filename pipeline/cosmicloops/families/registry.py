"""The registry of built-in families of loops, and the construction of a family from its name in a config."""

import json
from collections.abc import Mapping
from functools import lru_cache
from pkgutil import resolve_name
from typing import Any

from cosmicloops.families.base import TOP_LEVEL_PARAMETERS, BuiltInFamily, Family, UserDefinedFamily
from cosmicloops.support.errors import InputError
from cosmicloops.support.settings import check_known

# Each entry is "module:Class", where the module is in this package.
_CLASSES = (
    "odd_harmonic:OddHarmonic",
    "turok:Turok",
    "general:General",
    "random_walk:RandomWalk",
    "scherrer_press:ScherrerPress",
)
_JSON_SCALAR_TYPES = (type(None), bool, int, float, str)
_imported_classes = [resolve_name(f"{__package__}.{entry}") for entry in _CLASSES]
FAMILIES: dict[str, type[BuiltInFamily]] = {family.name: family for family in _imported_classes}


def family_class(name: str) -> type[Family]:
    """Return the class of the family with this name. A name that is not built in names a user's function."""
    return FAMILIES.get(name, UserDefinedFamily)


def family_with(name: str, parameters: Mapping[str, Any]) -> Family:
    """Return the family that has this name and these parameters, after checking them."""
    if all(type(value) in _JSON_SCALAR_TYPES for value in parameters.values()):
        return _cached_family(name, json.dumps(dict(parameters)))
    return _checked_family(name, parameters)


@lru_cache(maxsize=64)
def _cached_family(name: str, parameters_json: str) -> Family:
    """Return the family that has this name and these JSON-encoded parameters.

    The result is cached because a config asks for its family many times. The parameters are passed as JSON so
    that 1, 1.0 and True, which Python treats as equal, are different keys in the cache.
    """
    return _checked_family(name, json.loads(parameters_json))


def _checked_family(name: str, parameters: Mapping[str, Any]) -> Family:
    """Build a family from its parameters. `name=""` keeps `read` from putting a prefix on its errors."""
    kind = family_class(name)
    if kind is UserDefinedFamily:
        return kind.read(parameters, name="")
    given = {}
    for key, value in parameters.items():
        if key in kind.model_fields:
            given[key] = value
        # A config always supplies the `TOP_LEVEL_PARAMETERS`, so a family that does not take one ignores it,
        # provided that it has its default value.
        elif (key, value) not in TOP_LEVEL_PARAMETERS.items():
            _refuse_parameter(name, key)
    try:
        return kind.read(given, name="")
    except InputError as error:
        # The code that reads the config will add the config's name and a full stop to this message.
        raise ValueError(str(error).removesuffix(".")) from None


def _refuse_parameter(family: str, key: str) -> None:
    """Raise the error for a parameter that this family does not take."""
    families_with_key = [name for name, kind in FAMILIES.items() if key in kind.model_fields]
    if families_with_key:
        raise ValueError(
            f"{key}: only {' and '.join(families_with_key)} loops take this; leave it out for {family}"
        )
    check_known("parameter", key, FAMILIES[family].model_fields)
