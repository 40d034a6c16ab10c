"""Reading, validating and documenting the YAML settings of configs, profiles and loop files."""

import difflib
import json
import os
import re
import textwrap
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic.fields import FieldInfo

from cosmicloops.support.errors import InputError
from cosmicloops.support.files import read_text
from cosmicloops.support.paths import PathLike, as_path

Source = PathLike | Mapping[str, Any]
MAX_MEGABYTES = 1

_HELP_WIDTH = 110


def whole_number(value: Any) -> int:
    """Read a setting as an integer. Refuse a string such as 1.000, which could mean one or a thousand."""
    number = exact_number(value)
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", value.strip()):
        raise ValueError(f"{value} could be a decimal or thousands; write a whole number with no separator")
    if number != number.to_integral_value():
        raise ValueError(f"{value} is not a whole number; round it")
    return int(number)


def exact_number(value: Any, max_exponent: int = 30) -> Decimal:
    """Read a setting as an exact `Decimal`, and refuse it if its decimal exponent exceeds `max_exponent`."""
    text = str(value).strip()
    if re.fullmatch(r"[-+]?[\d.]*,[\d,.eE+-]+", text):
        raise ValueError(
            f"{text} has a comma; write decimals with a point, thousands with no separator and lists in [ ]"
        )
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise ValueError(f"{_shorten(value)} is not a number; write one such as 100, 0.126 or 1e-3") from None
    if not number.is_finite() or number.adjusted() > max_exponent:
        raise ValueError(f"{_shorten(value)} is far too large; give an ordinary number")
    return number


def as_list(value: Any) -> list[Any]:
    """Return the value as a list. A single value becomes a list of one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        return [value]
    if isinstance(value, range) and len(value) > 10**6:
        raise ValueError("the range is far too long; shorten it")
    return list(value)


def _normalise_choice(value: Any) -> Any:
    """Convert a string to lower case, with underscores for hyphens. Other values are left unchanged."""
    return value.strip().lower().replace("-", "_") if isinstance(value, str) else value


def _parse_flag(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"{_shorten(value)} is neither true nor false; write one of those")
    return word in ("true", "yes", "on", "1")


# These are types for the fields of a `Settings` class. `Listed` and `Choice` go inside a field's `Annotated`.
Flag = Annotated[bool, BeforeValidator(_parse_flag)]
Whole = Annotated[int, BeforeValidator(whole_number)]
Real = Annotated[float, BeforeValidator(lambda value: float(exact_number(value)))]
RealOfAnySize = Annotated[float, BeforeValidator(lambda value: float(exact_number(value, max_exponent=300)))]
Listed = BeforeValidator(as_list)
Choice = BeforeValidator(_normalise_choice)


def check_known(what: str, name: Any, known: Iterable[str]) -> None:
    """Raise a ValueError that suggests the nearest known name, unless `name` is in `known`.

    `what` is the kind of name, such as "key", for the message.
    """
    names = list(known)
    if name not in names:
        nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
        advice = f"did you mean '{nearest[0]}'?" if nearest else f"use one of {', '.join(names)}"
        raise ValueError(f"unknown {what} {_shorten(name)}; {advice}")


class Settings(BaseModel):
    """The base class of validated, immutable settings. A key whose value is None takes its default."""

    model_config = ConfigDict(frozen=True)
    # The keys that hold lists of decimal numbers. Under these keys, [1,5] is refused, because it may be 1.5
    # written with a decimal comma.
    decimal_lists: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            raise ValueError("expected lines of the form 'key: value'")
        if cls.model_config.get("extra") != "allow":
            known = [name for name, field in cls.model_fields.items() if not field.exclude]
            for key in values:
                check_known("key", key, known)
        return {key: value for key, value in values.items() if value is not None}

    @classmethod
    def read(cls, source: Source, *, name: str | None = None) -> Self:
        """Read and validate the settings in a YAML file or a dict.

        Error messages begin with `name`. The default is the path for a file, and the name of the class for a
        dict.
        """
        if not isinstance(source, str | os.PathLike | Mapping):
            raise InputError(f"The {cls.__name__.lower()} must be a path or a dict, not {_shorten(source)}.")
        if isinstance(source, Mapping):
            origin = cls.__name__.lower()
            values = source
        else:
            origin = str(source)
            values = _read_yaml(as_path(origin, source), cls.decimal_lists)
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            prefix = origin if name is None else name
            explanation = _explain(error.errors()[0])
            raise InputError(f"{prefix}: {explanation}" if prefix else explanation) from None


def _explain(error: Any) -> str:
    """Turn one of pydantic's errors into a sentence for the user."""
    # "loc" is the path to the faulty value, made of keys and of positions in lists.
    key = ".".join(part for part in error["loc"] if isinstance(part, str))
    if error["type"] == "missing" and isinstance(error["loc"][-1], int):
        return f"{key}: {_shorten(error['input'])} is too short; complete it."
    if error["type"] == "missing":
        return f"{key} is missing; add it."
    if error["type"] == "value_error":
        text = str(error["ctx"]["error"])
    else:
        text = f"{error['msg'].removeprefix('Input ')}, not {_shorten(error['input'])}"
    if not text.endswith("?"):
        text += "."
    return f"{key}: {text}" if key else text


def _shorten(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _read_yaml(path: Path, decimal_lists: tuple[str, ...]) -> Any:
    """Read a YAML file, and keep its scalars as strings, except for those under `parameters`.

    YAML's own type inference is avoided, because it would turn 12:00:00 into 43200, and 010 into 8.
    `decimal_lists` is described in `Settings`.
    """
    text = read_text(path, max_megabytes=MAX_MEGABYTES).expandtabs(2)
    try:
        documents = [
            _node_to_python(node, key="", seen=set(), decimal_lists=decimal_lists)
            for node in yaml.compose_all(text, Loader=yaml.SafeLoader)
        ]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"{path}, line {line}: {error.problem}. Write each setting as 'key: value', "
            "and close every bracket."
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{path} is not YAML. Save it as plain text with lines of 'key: value'.") from None
    except ValueError as error:
        raise InputError(f"{path}, {error}.") from None
    documents = [document for document in documents if document is not None]
    if len(documents) != 1:
        raise InputError(
            f"{path} holds {len(documents) or 'no'} sets of settings; give one, as lines of 'key: value'."
        )
    return documents[0]


def _node_to_python(
    node: yaml.Node, key: str, seen: set[int], decimal_lists: tuple[str, ...], infer_type: bool = False
) -> Any:
    """Convert a YAML node, which is the value of `key`, into plain dicts, lists and scalars.

    `infer_type` is true for the values under `parameters`, which have no declared type. An unquoted scalar is
    then read as a number or a boolean if it looks like one. `seen` holds the ids of the list and dict nodes
    that have been read so far, in order to detect YAML aliases.
    """
    where = f"line {node.start_mark.line + 1}: {key}"
    if isinstance(node, yaml.ScalarNode):
        if "\ufffd" in node.value:
            raise ValueError(f"{where} has characters that are not UTF-8; save the file as UTF-8")
        if node.tag.endswith(":null"):
            return None
        is_unquoted = node.style is None
        return _infer_scalar(node.value, where) if infer_type and is_unquoted else node.value
    if id(node) in seen:
        raise ValueError(f"{where} repeats a list through an alias; write it out")
    seen.add(id(node))
    if isinstance(node, yaml.SequenceNode):
        # Under `parameters`, only the spacing shows what is meant: [1,2,3] is a list of three, but [0,5, 1,5]
        # has decimal commas. A gap of one character between two items is a comma with no space.
        pairs = list(pairwise(node.value))
        has_spaces = any(second.start_mark.index > first.end_mark.index + 1 for first, second in pairs)
        may_have_decimal_commas = key in decimal_lists or (infer_type and has_spaces)
        for first, second in pairs:
            if may_have_decimal_commas and _is_decimal_comma(first, second):
                raise ValueError(
                    f"{where}: {first.value},{second.value} has a decimal comma; write a point, "
                    "and put a space after the commas of a list"
                )
        return [_node_to_python(item, key, seen, decimal_lists, infer_type) for item in node.value]
    mapping: dict[str, Any] = {}
    for key_node, value_node in node.value:
        name = str(_node_to_python(key_node, key, seen, decimal_lists))
        if name in mapping:
            raise ValueError(f"line {key_node.start_mark.line + 1}: {name} is given twice; keep one")
        is_under_parameters = infer_type or name == "parameters"
        mapping[name] = _node_to_python(value_node, name, seen, decimal_lists, infer_type=is_under_parameters)
    return mapping


def _infer_scalar(text: str, where: str) -> bool | int | float | str:
    """Return the text as a number or a boolean if it looks like one. `where` begins any error message."""
    if re.fullmatch(r"[-+]?\d{1,30}", text):
        return int(text)
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    if re.fullmatch(r"[-+]?[\d.]+ *[,;][\d,;. eE+-]*", text):
        raise ValueError(f"{where}: {text} is not a number; write decimals with a point, and lists in [ ]")
    return {"true": True, "false": False}.get(text.lower(), text)


def _is_decimal_comma(first: yaml.Node, second: yaml.Node) -> bool:
    """Say whether two adjacent list items look like one number with a decimal comma, as in [0,126]."""
    only_comma_between = second.start_mark.index == first.end_mark.index + 1
    begin_with_digits = all(
        isinstance(node.value, str) and node.value.lstrip("-")[:1].isdigit() for node in (first, second)
    )
    if not (only_comma_between and begin_with_digits):
        return False
    return first.value.lstrip("-").isdigit() and "." not in second.value


def config_text(keys: Mapping[str, Any]) -> str:
    """Return the keys of a config as YAML that `Settings.read` gives back unchanged."""
    unquoted = yaml.safe_dump(keys, default_flow_style=None, sort_keys=False)
    (document,) = yaml.compose_all(unquoted, Loader=yaml.SafeLoader)
    for key, value in document.value:
        if key.value == "parameters":
            for _, parameter in value.value:
                _quote_strings(parameter)
    # Non-ASCII characters are escaped, because `read_text` would replace some of them, such as the
    # typographic minus sign.
    return str(yaml.serialize(document, Dumper=yaml.SafeDumper, allow_unicode=False, width=100))


def _quote_strings(node: yaml.Node) -> None:
    """Quote each string in a parameter's value, so that one such as "1e3" is not read back as a number."""
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _quote_strings(item)
    elif isinstance(node, yaml.ScalarNode) and node.tag.endswith(":str"):
        node.style = '"'


class Key(NamedTuple):
    """One key of a `Settings` class, as the docs and the help describe it.

    `default` is the default value as a user would type it. It is "required" if the key must be given, and ""
    if the default is None or empty.
    """

    name: str
    default: str
    meaning: str


def keys_of_settings(settings: type[Settings]) -> list[Key]:
    return [
        Key(name, _default_text(field), field.description or "")
        for name, field in settings.model_fields.items()
        if not field.exclude
    ]


def docstring_with_keys(docstring: str | None, settings: type[Settings]) -> str:
    """Return the docstring with its placeholder line `{keys}` replaced by a list of the settings' keys.

    `docstring` is None if Python was started with -OO.
    """
    before, _, after = (docstring or "").partition("{keys}")
    earlier_lines, _, indent = before.rpartition("\n")
    items = []
    for key in keys_of_settings(settings):
        default = f" ({key.default})" if key.default else ""
        item = f"- `{key.name}`{default}: {key.meaning}"
        items.append(item.replace("`", "``"))  # A docstring marks code with double backticks.
    wrapper = textwrap.TextWrapper(
        width=_HELP_WIDTH, initial_indent=indent, subsequent_indent=indent + "  ", break_on_hyphens=False
    )
    return "\n".join([earlier_lines, *map(wrapper.fill, items)]) + after


def _default_text(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "" if value in (None, (), {}) else json.dumps(value).strip('"')
