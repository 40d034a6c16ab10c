"""How a config names a user's function, and what a store records of it."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from cosmicloops.usercode.digest import Description, has_same_functions, plain_function

Role = Literal["family", "measure", "measure_stable", "measure_daughters"]
MEASURE_ROLES: tuple[Role, ...] = ("measure", "measure_stable", "measure_daughters")
# A family's loop is recognised by six coordinates, its landmarks. These are their names.
LANDMARKS = tuple("012345")
Values = tuple[float | None, ...]
# A function's probes are its values for the first few loops of one harmonic, with None where it had no value.
Probes = tuple[Values | None, ...]
_NAME = re.compile(r"[\w-]+(\.[\w-]+)*:(\w+(\.\w+)*|<lambda>)")
_LONGEST_NAME = 60


def is_users(name: str) -> bool:
    """Say whether a name is that of a user's function, such as mine:draw, and not a built-in one."""
    return ":" in name


def short_name(name: str) -> str:
    """Return a function's name without its module, such as draw for mine:draw."""
    return re.split("[:.]", name)[-1]


def name_of(function: Callable[..., Any]) -> str:
    """Return the name by which a config would refer to this function, such as mine:draw."""
    plain = function if hasattr(function, "__name__") else plain_function(function)
    name = getattr(plain, "__name__", type(plain).__name__)
    module = getattr(plain, "__module__", None) or "__main__"
    return f"{module}:{name}"


def read_name(value: Any) -> Any:
    """Put a name from a config in its standard form.

    The name may be a built-in one, in upper or lower case, or it may be a module and a function.
    """
    if isinstance(value, Mapping) and len(value) == 1:  # YAML reads the item in [mine: size] as a dict.
        module, function = next(iter(value.items()))
        value = f"{module!s}:{function!s}"
    if not isinstance(value, str):
        return value
    if not re.search(r"[:./\\]", value):
        return value.strip().lower().replace("-", "_")
    # For example, "./code/mine.py: draw()" becomes "code.mine:draw".
    name = re.sub(r"(\.py)?\s*:\s*", ":", value.strip())
    name = name.removeprefix("./").removesuffix("()").replace("/", ".")
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{value[:60]!r} names no function; for draw in a mine.py beside the config, write mine:draw"
        )
    return name


def check_variable_name(name: Any) -> str:
    """Refuse a name that could not serve for a folder, a CSV column and a figure's file."""
    if (
        not isinstance(name, str)
        or not name.isidentifier()
        or name[0] == "_"
        or len(name.encode()) > _LONGEST_NAME
    ):
        raise ValueError(
            f"{repr(name)[:70]} cannot name a variable; use up to {_LONGEST_NAME} letters, digits and _, "
            "beginning with a letter"
        )
    return name


class Element(NamedTuple):
    """One number of a quantity that is an array."""

    name: str
    place: tuple[int, ...]

    def __str__(self) -> str:
        """Return the element's heading in a table, such as p_0."""
        return "_".join(map(str, (self.name, *self.place)))


def as_numbers(values: Mapping[Any, float | np.ndarray]) -> dict[Any, float]:
    """Return the values as plain numbers. Each number of an array gets an `Element` as its key."""
    numbers: dict[Any, float] = {}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            numbers |= {Element(name, place): float(value[place]) for place in np.ndindex(value.shape)}
        else:
            numbers[name] = value
    return numbers


def shapes_of(keys: Iterable[Any]) -> dict[Any, tuple[int, ...]]:
    """Return the shape of each quantity, from the keys of `as_numbers`."""
    shapes = {}
    for key in keys:
        if isinstance(key, Element):
            # An array's last element comes last, so it sets the final shape.
            shapes[key.name] = tuple(index + 1 for index in key.place)
        else:
            shapes[key] = ()
    return shapes


def describe_shapes(shapes: Mapping[Any, tuple[int, ...]]) -> str:
    phrases = [f"{name} of shape {shape}" if shape else str(name) for name, shape in shapes.items()]
    return ", ".join(phrases)[:200]


class FirstDigest(NamedTuple):
    """The digest by which version 0.2 recognised a function.

    Such digests are no longer computed, but two stored ones can be compared.
    """

    python: str
    bytecode: str
    source: str

    def matches(self, other: "FirstDigest") -> bool:
        if self.python == other.python:
            return self.bytecode == other.bytecode
        return self.source == other.source


class FunctionRecord(BaseModel):
    """What a store knows of a function. Nothing here is ever run.

    `versions` has the digest of each version of the code that the user has accepted as the same function, and
    `source` is the text of the last version. `witness` is the harmonic and the number of a trial loop, for
    which every version gave `values`.

    The next two fields use seed 0, so that stores of different seeds can be compared. `probe` holds a witness
    and its values for that seed, and `probes` holds the values for the first few loops of each harmonic. A
    record from version 0.2 has no `versions` or `probes`.
    """

    model_config = ConfigDict(frozen=True)

    name: str
    role: Role
    quantities: tuple[Annotated[str, AfterValidator(check_variable_name)], ...]
    arrays: dict[str, tuple[int, ...]] = {}  # the shapes of the quantities that are not plain numbers
    versions: tuple[str, ...] = ()
    digests: tuple[FirstDigest, ...] = ()
    source: str
    witness: tuple[int, int]
    values: Values
    probe: tuple[tuple[int, int], Values] | None = None
    probes: dict[int, Probes] = {}
    is_dormant: bool = False  # This is true for a measure that the last config left out.
    # This is true if the present run was told to accept changed code, and so to record it.
    is_accepted: bool = Field(default=False, exclude=True)

    @property
    def key(self) -> str:
        return key_of(self.name, self.role)

    @property
    def as_stored(self) -> dict[str, Any]:
        return self.model_dump(exclude=None if self.arrays else {"arrays"})

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each quantity. A family's quantities are the numbers that it returns with its loop."""
        return {name: self.arrays.get(name, ()) for name in self.quantities}

    @property
    def value_names(self) -> tuple[str | Element, ...]:
        """The name of each number in `values`."""
        names: list[str | Element] = list(LANDMARKS) if self.role == "family" else []
        for name, shape in self.shapes.items():
            if shape:
                names += [Element(name, place) for place in np.ndindex(shape)]
            else:
                names.append(name)
        return tuple(names)

    def is_version(self, description: Description) -> bool:
        """Say whether the described code is one of the recorded versions of this function."""
        if self.versions:
            return description.digest in self.versions
        return has_same_functions(self.source, description.source)

    def is_same_function(self, other: "FunctionRecord") -> bool:
        """Say whether two records have the same code, and the same values for the loops that both tried."""
        if self.shapes != other.shapes or not self.has_same_code(other):
            return False
        pairs = [
            pair
            for harmonic in self.probes.keys() & other.probes.keys()
            for pair in zip(self.probes[harmonic], other.probes[harmonic], strict=False)
        ]
        if self.probe and other.probe:
            our_loop, our_values = self.probe
            their_loop, their_values = other.probe
            if our_loop == their_loop:
                pairs.append((our_values, their_values))
        return all(
            are_close(self._by_name(ours), other._by_name(theirs))
            for ours, theirs in pairs
            if ours and theirs
        )

    def has_same_code(self, other: "FunctionRecord") -> bool:
        """Say whether two records share a version of the code. Either record may come from version 0.2."""
        if any(ours.matches(theirs) for ours in self.digests for theirs in other.digests):
            return True
        if bool(self.versions) == bool(other.versions):
            return bool({*self.versions} & {*other.versions})
        older, newer = (other, self) if self.versions else (self, other)
        return has_same_functions(older.source, newer.source)

    def _by_name(self, values: Values) -> Values:
        """Return the values in the order of their names.

        Their own order may differ between processes, if the function built its dict from a set.
        """
        names = map(str, self.value_names)
        pairs = sorted(zip(names, values, strict=True))
        return tuple(value for _, value in pairs)


def key_of(name: str, role: Role) -> str:
    """Return the key by which a store knows a function, whatever file it is in. A family's key is ""."""
    if role == "family":
        return ""
    # One function may measure both first loops and daughters, and then it needs two keys.
    prefix = "daughter_" if role == "measure_daughters" else ""
    return prefix + short_name(name)


def are_close(first: Any, second: Any) -> bool:
    """Say whether two sets of values agree, allowing for another processor's rounding."""
    first = np.array(first, float)
    second = np.array(second, float)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-5, atol=1e-9, equal_nan=True)
