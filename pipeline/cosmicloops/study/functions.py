"""How a config names a user's function, and what a store records of it."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict

from cosmicloops.usercode.digest import Digest, plain_function

Role = Literal["family", "measure", "measure_stable"]
Values = tuple[float | None, ...]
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


class FunctionRecord(BaseModel):
    """Nothing here is ever run. `digests` has each version that the user has called the same, and `source`
    is the text of the last. At the loop `witness`, a harmonic and a number, each of them gave `values`.
    `probe` is the same for seed 0, by which stores of different seeds are compared.
    """

    model_config = ConfigDict(frozen=True)

    name: str
    role: Role
    quantities: tuple[Annotated[str, AfterValidator(check_variable_name)], ...]
    digests: tuple[Digest, ...]
    source: str
    witness: tuple[int, int]
    values: Values
    probe: tuple[tuple[int, int], Values] | None = None
    is_dormant: bool = False  # a measure that the last config left out

    @property
    def key(self) -> str:
        return key_of(self.name, self.role)

    def is_version(self, digest: Digest) -> bool:
        return any(digest.matches(each) for each in self.digests)

    def is_same_function(self, other: "FunctionRecord") -> bool:
        if (
            self.probe
            and other.probe
            and self.probe[0] == other.probe[0]
            and not are_close(self.probe[1], other.probe[1])
        ):
            return False
        return self.quantities == other.quantities and any(map(self.is_version, other.digests))


def key_of(name: str, role: Role) -> str:
    """What a store knows a function by, whatever file it has moved to. A family's is empty."""
    return "" if role == "family" else short_name(name)


def are_close(first: Sequence[float | None], second: Sequence[float | None]) -> bool:
    """Another processor may round differently."""
    return len(first) == len(second) and np.allclose(
        np.array(first, float), np.array(second, float), rtol=1e-5, atol=1e-9, equal_nan=True
    )
