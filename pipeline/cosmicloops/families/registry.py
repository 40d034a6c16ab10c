"""The list of built-in families, and the family that a config asks for."""

import json
from collections.abc import Mapping
from functools import lru_cache
from pkgutil import resolve_name
from typing import Any

from cosmicloops.families.base import TOP_LEVEL_PARAMETERS, BuiltInFamily, Family, UsersFamily
from cosmicloops.support.errors import InputError
from cosmicloops.support.settings import check_known

_CLASSES = (
    "odd_harmonic:OddHarmonic",
    "turok:Turok",
    "general:General",
    "random_walk:RandomWalk",
    "scherrer_press:ScherrerPress",
)
_PLAIN = (type(None), bool, int, float, str)
FAMILIES: dict[str, type[BuiltInFamily]] = {
    family.name: family for family in (resolve_name(f"{__package__}.{each}") for each in _CLASSES)
}


def family_class(name: str) -> type[Family]:
    """Return the class of the family with this name. Any name that is not built in is a user's function."""
    return FAMILIES.get(name, UsersFamily)


def family_with(name: str, parameters: Mapping[str, Any]) -> Family:
    """Return the family that has this name and these parameters, after checking them."""
    if all(type(value) in _PLAIN for value in parameters.values()):
        return _family_of_text(name, json.dumps(dict(parameters)))
    return _checked_family(name, parameters)


@lru_cache(maxsize=64)
def _family_of_text(name: str, parameters: str) -> Family:
    """Return the family for parameters that are given as JSON, with a cache.

    A config asks for its family many times. The cache's key is text so that 1, 1.0 and True stay apart.
    """
    return _checked_family(name, json.loads(parameters))


def _checked_family(name: str, parameters: Mapping[str, Any]) -> Family:
    kind = family_class(name)
    if kind is UsersFamily:
        return kind.read(parameters, name="")
    given = {}
    for key, value in parameters.items():
        if key in kind.model_fields:
            given[key] = value
        elif (key, value) not in TOP_LEVEL_PARAMETERS.items():  # Any family may be given those defaults.
            _refuse(name, key)
    try:
        return kind.read(given, name="")
    except InputError as error:  # The config that is being read adds its own name and full stop.
        raise ValueError(str(error).removesuffix(".")) from None


def _refuse(family: str, key: str) -> None:
    """Raise the error for a parameter that this family does not take."""
    owners = [name for name, kind in FAMILIES.items() if key in kind.model_fields]
    if owners:
        raise ValueError(f"{key}: only {' and '.join(owners)} loops take this; leave it out for {family}")
    check_known("parameter", key, FAMILIES[family].model_fields)
