"""The keys of a config or a profile, as the help and the reference pages list them."""

import json
import textwrap
from typing import NamedTuple

from pydantic.fields import FieldInfo

from cosmicloops.support.yaml_settings import Settings

_HELP_WIDTH = 110


class Key(NamedTuple):
    """`default` is "required", a value as it would be typed, or empty for a key that is simply left out."""

    name: str
    default: str
    meaning: str


def keys_of_settings(settings: type[Settings]) -> list[Key]:
    return [
        Key(name, _default(field), field.description or "")
        for name, field in settings.model_fields.items()
        if not field.exclude
    ]


def docstring_with_keys(docstring: str | None, settings: type[Settings]) -> str:
    """The docstring with a list of the keys in place of its line `{keys}`. Under -OO it is None."""
    before, _, after = (docstring or "").partition("{keys}")
    start, _, indent = before.rpartition("\n")
    items = [
        f"- `{key.name}`{f' ({key.default})' if key.default else ''}: {key.meaning}".replace("`", "``")
        for key in keys_of_settings(settings)
    ]
    wrapper = textwrap.TextWrapper(_HELP_WIDTH, indent, indent + "  ", break_on_hyphens=False)
    return "\n".join([start, *map(wrapper.fill, items)]) + after


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "" if value in (None, (), {}) else json.dumps(value).strip('"')
