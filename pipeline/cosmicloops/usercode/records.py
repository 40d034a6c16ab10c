"""How a config names a user's function, and the record that a store keeps of that function.

The record lets a later run check that the function has not changed. It holds *digests* of the function's
code, which are short hashes (see digest.py), and the function's values for a few *trial loops*. A *quantity*
is one named number or array that the function returns.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from cosmicloops.usercode.digest import Description, has_no_new_functions, unwrap_function

# A store keeps a `FunctionRecord` for each of the user's functions. The family's record has this key.
FAMILY_KEY = ""
# A function's role is the config key under which it is listed.
Role = Literal["family", "measure", "measure_stable", "measure_daughters"]
MEASURE_ROLES: tuple[Role, ...] = ("measure", "measure_stable", "measure_daughters")
# A loop drawn by a family is identified by six numbers, called its landmarks, which are the coordinates of
# two points on the string. Their names are "0" to "5".
LANDMARKS = tuple("012345")
Values = tuple[float | None, ...]  # a function's values for one loop, with None in place of NaN
# A function's probes are its values for the first few loops of one harmonic, drawn with seed 0. An entry is
# None if the function failed for that loop, or does not apply to it.
Probes = tuple[Values | None, ...]
# This matches module:function, where either part may contain dots, and the function may be <lambda>.
_NAME = re.compile(r"[\w-]+(\.[\w-]+)*:(\w+(\.\w+)*|<lambda>)")
_MAX_NAME_LENGTH = 60


def is_user_defined(name: str) -> bool:
    """Say whether `name` refers to a user-defined function, such as mine:draw, as opposed to a built-in."""
    return ":" in name


def short_name(name: str) -> str:
    """Return a function's name without its module, such as draw for mine:draw."""
    return re.split("[:.]", name)[-1]


def name_of(function: Callable[..., Any]) -> str:
    """Return the name by which a config would refer to this function, such as mine:draw."""
    named = function if hasattr(function, "__name__") else unwrap_function(function)
    name = getattr(named, "__name__", type(named).__name__)
    module = getattr(named, "__module__", None) or "__main__"
    return f"{module}:{name}"


def read_name(value: Any) -> Any:
    """Normalise the name of a family or a measure, as written in a config.

    The name is either a built-in name, in upper or lower case, or has the form module:function. A value that
    is not a name is returned unchanged.
    """
    if isinstance(value, Mapping) and len(value) == 1:  # YAML reads the item in [mine: size] as a dict.
        module, function = next(iter(value.items()))
        value = f"{module!s}:{function!s}"
    if not isinstance(value, str):
        return value
    looks_built_in = not re.search(r"[:./\\]", value)
    if looks_built_in:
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
    """Return `name` if it can name a folder, a CSV column and a figure's file. Otherwise raise ValueError."""
    if (
        not isinstance(name, str)
        or not name.isidentifier()
        or name[0] == "_"
        or len(name.encode()) > _MAX_NAME_LENGTH
    ):
        raise ValueError(
            f"{repr(name)[:70]} cannot name a variable; use up to {_MAX_NAME_LENGTH} letters, digits and _, "
            "beginning with a letter"
        )
    return name


class Element(NamedTuple):
    """One element of an array-valued quantity. `name` is the quantity, and `place` is the index."""

    name: str
    place: tuple[int, ...]

    def __str__(self) -> str:
        """Return the element's heading in a table, such as p_0."""
        return "_".join(map(str, (self.name, *self.place)))


def as_numbers(values: Mapping[Any, float | np.ndarray]) -> dict[Any, float]:
    """Flatten a dict of numbers and arrays into a dict of numbers, keying each array entry by `Element`."""
    numbers: dict[Any, float] = {}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            numbers |= {Element(name, place): float(value[place]) for place in np.ndindex(value.shape)}
        else:
            numbers[name] = value
    return numbers


def shapes_of(keys: Iterable[Any]) -> dict[Any, tuple[int, ...]]:
    """Return the shape of each quantity, given the keys of a dict that `as_numbers` returned."""
    shapes = {}
    for key in keys:
        if isinstance(key, Element):
            # An array's elements are in order, so the last assignment uses the highest index and gives the
            # true shape.
            shapes[key.name] = tuple(index + 1 for index in key.place)
        else:
            shapes[key] = ()
    return shapes


def describe_shapes(shapes: Mapping[Any, tuple[int, ...]]) -> str:
    phrases = [f"{name} of shape {shape}" if shape else str(name) for name, shape in shapes.items()]
    return ", ".join(phrases)[:200]


class FirstDigest(NamedTuple):
    """The kind of digest by which cosmicloops 0.2 identified a function.

    Digests of this kind are no longer computed, but two stored ones can still be compared. They are compared
    by `bytecode` if the versions of Python are the same, and by `source` otherwise.
    """

    python: str
    bytecode: str
    source: str

    def matches(self, other: "FirstDigest") -> bool:
        if self.python == other.python:
            return self.bytecode == other.bytecode
        return self.source == other.source


class FunctionRecord(BaseModel):
    """The record that a store keeps of a user's function. The code in a record is never executed.

    `versions` holds the digest of each version of the code that the user has accepted as the same function,
    and `source` is the text of the latest version. The *witness* is one trial loop, drawn with the store's
    seed. `witness` is its (harmonic, number), and every version of the function gave `values` for it.

    Two more fields use loops of seed 0, so that stores with different seeds can be compared. `probes` maps
    each harmonic to the values for its first few loops. `probe`, in the singular, is not one of those, but
    the pair (witness, values) for seed 0.

    A record written by cosmicloops 0.2 has `digests`, but no `versions` or `probes`.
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
    is_dormant: bool = False  # True for a stored measure that the latest config left out.
    # True if this run was given accept_changed_code, in which case the changed code is to be recorded.
    is_accepted: bool = Field(default=False, exclude=True)

    @property
    def key(self) -> str:
        return key_of(self.name, self.role)

    @property
    def as_stored(self) -> dict[str, Any]:
        """The record as a dict, which leaves out the field `arrays` if that is empty."""
        return self.model_dump(exclude=None if self.arrays else {"arrays"})

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each quantity. For a family, these are any numbers that it returns with its loop."""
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
        return has_no_new_functions(self.source, description.source)

    def is_same_function(self, other: "FunctionRecord") -> bool:
        """Say whether two records share their code, and agree on every trial loop that both contain."""
        if self.shapes != other.shapes or not self.has_same_code(other):
            return False
        # Each pair holds our values and theirs for one loop. Either may be None.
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
            are_close(self._sorted_by_name(ours), other._sorted_by_name(theirs))
            for ours, theirs in pairs
            if ours and theirs
        )

    def has_same_code(self, other: "FunctionRecord") -> bool:
        """Say whether two records share a version of the code. Either may come from cosmicloops 0.2."""
        if any(ours.matches(theirs) for ours in self.digests for theirs in other.digests):
            return True
        if bool(self.versions) == bool(other.versions):  # Both records have `versions`, or neither has.
            return bool({*self.versions} & {*other.versions})
        # Exactly one of the records has no `versions`, so compare their source texts.
        older, newer = (other, self) if self.versions else (self, other)
        return has_no_new_functions(recorded=older.source, present=newer.source)

    def _sorted_by_name(self, values: Values) -> Values:
        """Return the values sorted by their names.

        The recorded order may differ between processes, if the function built its dict from a set.
        """
        names = map(str, self.value_names)
        pairs = sorted(zip(names, values, strict=True))
        return tuple(value for _, value in pairs)


def key_of(name: str, role: Role) -> str:
    """Return the key under which a store records a function.

    The key leaves out the module, so the function may move to another file. A family's key is "".
    """
    if role == "family":
        return ""
    # One function may measure both the drawn loops and their daughters, and then it needs two keys.
    prefix = "daughter_" if role == "measure_daughters" else ""
    return prefix + short_name(name)


def are_close(first: Any, second: Any) -> bool:
    """Say whether two sequences of values agree, allowing for different rounding on another processor."""
    first = np.array(first, float)
    second = np.array(second, float)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-5, atol=1e-9, equal_nan=True)
