"""How a config names a user's function, and what a store records of it."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from cosmicloops.usercode.digest import Description, has_same_functions, plain_function

Role = Literal["family", "measure", "measure_stable", "measure_daughters"]
MEASURE_ROLES: tuple[Role, ...] = ("measure", "measure_stable", "measure_daughters")
LANDMARKS = tuple("012345")  # the names of the numbers by which a family's loop is known again
Values = tuple[float | None, ...]
Probes = tuple[Values | None, ...]  # None where a function had no value
_NAME = re.compile(r"[\w-]+(\.[\w-]+)*:(\w+(\.\w+)*|<lambda>)")
_LONGEST_NAME = 60


def is_users(name: str) -> bool:
    return ":" in name


def short_name(name: str) -> str:
    return re.split("[:.]", name)[-1]


def name_of(function: Callable[..., Any]) -> str:
    plain = function if hasattr(function, "__name__") else plain_function(function)
    name = getattr(plain, "__name__", type(plain).__name__)
    return f"{getattr(plain, '__module__', None) or '__main__'}:{name}"


def read_name(value: Any) -> Any:
    """One of our own names, in any case, or a module and a function."""
    if isinstance(value, Mapping) and len(value) == 1:  # YAML reads [mine: size] so
        value = ":".join(map(str, next(iter(value.items()))))
    if not isinstance(value, str):
        return value
    if not re.search(r"[:./\\]", value):
        return value.strip().lower().replace("-", "_")
    name = (
        re.sub(r"(\.py)?\s*:\s*", ":", value.strip()).removeprefix("./").removesuffix("()").replace("/", ".")
    )
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{value[:60]!r} names no function; for draw in a mine.py beside the config, write mine:draw"
        )
    return name


def check_variable_name(name: Any) -> str:
    """It becomes the name of a folder, a CSV column and a figure's file."""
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
        """Return its heading in a table."""
        return "_".join(map(str, (self.name, *self.place)))


def as_numbers(values: Mapping[Any, float | np.ndarray]) -> dict[Any, float]:
    """Return the values with each array spread out, under the keys `Element`."""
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
            shapes[key.name] = tuple(index + 1 for index in key.place)  # Its last element comes last.
        else:
            shapes[key] = ()
    return shapes


def describe_shapes(shapes: Mapping[Any, tuple[int, ...]]) -> str:
    return ", ".join(f"{name} of shape {shape}" if shape else str(name) for name, shape in shapes.items())[
        :200
    ]


class FirstDigest(NamedTuple):
    """How version 0.2 knew a function. It is no longer computed, but two of these can be compared."""

    python: str
    bytecode: str
    source: str

    def matches(self, other: "FirstDigest") -> bool:
        return self.bytecode == other.bytecode if self.python == other.python else self.source == other.source


class FunctionRecord(BaseModel):
    """What a store knows of a function. Nothing here is ever run.

    `versions` has the digest of each text that the user has called the same, and `source` is the last text.
    Each of them gave `values` at the loop `witness`, which is a harmonic and a number. `probe` is the same
    for seed 0, and `probes` has the values for seed 0's first few loops at each harmonic. So stores of
    different seeds can be compared. A record from version 0.2 has no `versions` or `probes`.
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
    is_dormant: bool = False  # a measure that the last config left out
    is_accepted: bool = Field(default=False, exclude=True)  # this run was told to record the present code

    @property
    def key(self) -> str:
        return key_of(self.name, self.role)

    @property
    def as_stored(self) -> dict[str, Any]:
        return self.model_dump(exclude=None if self.arrays else {"arrays"})

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """That of each quantity. A family's quantities are the numbers that it returns beside its loop."""
        return {name: self.arrays.get(name, ()) for name in self.quantities}

    @property
    def value_names(self) -> tuple[str | Element, ...]:
        """Those of `values`."""
        names: list[str | Element] = list(LANDMARKS) if self.role == "family" else []
        for name, shape in self.shapes.items():
            names += [Element(name, place) for place in np.ndindex(shape)] if shape else [name]
        return tuple(names)

    def is_version(self, description: Description) -> bool:
        if self.versions:
            return description.digest in self.versions
        return has_same_functions(self.source, description.source)

    def is_same_function(self, other: "FunctionRecord") -> bool:
        if self.shapes != other.shapes or not self.has_same_code(other):
            return False
        pairs = [
            pair
            for harmonic in self.probes.keys() & other.probes.keys()
            for pair in zip(self.probes[harmonic], other.probes[harmonic], strict=False)
        ]
        if self.probe and other.probe and self.probe[0] == other.probe[0]:
            pairs.append((self.probe[1], other.probe[1]))
        return all(
            are_close(self._by_name(ours), other._by_name(theirs))
            for ours, theirs in pairs
            if ours and theirs
        )

    def has_same_code(self, other: "FunctionRecord") -> bool:
        if any(ours.matches(theirs) for ours in self.digests for theirs in other.digests):
            return True
        if bool(self.versions) == bool(other.versions):
            return bool({*self.versions} & {*other.versions})
        older, newer = (other, self) if self.versions else (self, other)
        return has_same_functions(older.source, newer.source)

    def _by_name(self, values: Values) -> Values:
        """A dict that was built from a set has its keys in another order in each process."""
        return tuple(value for _, value in sorted(zip(map(str, self.value_names), values, strict=True)))


def key_of(name: str, role: Role) -> str:
    """What a store knows a function by, whatever file it has moved to. A family's is empty."""
    prefix = "daughter_" if role == "measure_daughters" else ""  # One function may measure both.
    return "" if role == "family" else prefix + short_name(name)


def are_close(first: Any, second: Any) -> bool:
    """Another processor may round differently."""
    first = np.array(first, float)
    second = np.array(second, float)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-5, atol=1e-9, equal_nan=True)
