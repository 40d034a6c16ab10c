"""What every family provides, whether it is built in or a user's. docs/development.md shows how to add one.

Reading a config imports every family, and must not load the compiler. So a family imports any kernels inside
the method that uses them.
"""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import ConfigDict, Field, field_validator

from cosmicloops.loops.fourier import MAX_HARMONIC
from cosmicloops.loops.interface import Loops
from cosmicloops.support.settings import Choice, Settings, whole_number

# Every stored config and every checksum has a place for these three parameters, whatever its family. Each is
# given with the value that it has for a family without it.
TOP_LEVEL_PARAMETERS = {"b_harmonic": None, "angles": "flat", "segments": None}

B_HARMONIC = "The highest harmonic M of the half b, for N/M loops. By default M is equal to N."
ANGLES = "With `flat`, each rotation's angle φ is drawn evenly. With `isotropic`, cos φ is."
Angles = Annotated[Literal["flat", "isotropic"], Choice, Field(description=ANGLES)]


def identity_of(parameters: dict[str, Any]) -> list[object]:
    return [[name, canonical(value)] for name, value in sorted(parameters.items()) if value is not None]


def canonical(value: Any) -> Any:
    """1 and 1.0 are the same value of a parameter."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else value


class Family(Settings):
    """A distribution of loops. Its fields are its parameters, each with its limits and its default.

    A loop's `size` is what a config calls its harmonic.
    """

    model_config = ConfigDict(defer_build=True)  # Each start pays only for the family that it uses.

    name: ClassVar[str]
    stream: ClassVar[int]  # It keeps the families' random numbers apart, and is part of the store format.
    size_label: ClassVar[str] = "highest harmonic N"
    least_size: ClassVar[int] = 1
    only_size: ClassVar[int | None] = None
    odd_only: ClassVar[bool] = False
    draws_polygons: ClassVar[bool] = False
    can_be_guided: ClassVar[bool] = False

    def halves(self, size: int) -> tuple[int, int]:
        """The sizes of a and of b."""
        return size, size

    @property
    def is_random(self) -> bool:
        """Whether its parameters leave anything to chance."""
        return True

    def terms(self, size: int) -> int:
        """The harmonics or the segments of the larger half, which set a loop's memory."""
        return max(self.halves(size))

    @property
    def parameters(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    @property
    def identity(self) -> tuple[list[object], list[object]]:
        """What a checksum takes from the family: one list for its start, and one for its end.

        Parameters that are None are left out, so a family can gain one and keep its old stores.
        """
        values: dict[str, Any] = TOP_LEVEL_PARAMETERS | self.parameters
        b_harmonic, angles, segments = (values.pop(name) for name in TOP_LEVEL_PARAMETERS)
        others = identity_of(values)
        return [self.name, b_harmonic, angles], [segments, *others] if segments else others

    @classmethod
    def checked_size(cls, value: Any) -> int:
        size = whole_number(value)
        if not cls.least_size <= size <= MAX_HARMONIC:
            raise ValueError(f"{size} is out of range; use {cls.least_size} to {MAX_HARMONIC}")
        if cls.odd_only and size % 2 == 0:
            raise ValueError(f"{size} is even; use odd harmonics, or 'family: general'")
        return size


class BuiltInFamily(Family):
    """A family that makes each loop from a fixed count of uniform random numbers."""

    @property
    @abstractmethod
    def title(self) -> str:
        """What a report calls these loops."""

    @abstractmethod
    def uniforms_per_loop(self, size: int) -> int: ...

    @abstractmethod
    def loops_from(self, uniforms: np.ndarray, size: int) -> Loops:
        """One loop for each row of numbers that are uniform on [0, 1)."""

    def draw(self, seed: int, size: int, first: int, count: int) -> Loops:
        """Loops number `first` onwards of an endless sequence.

        Each loop takes a fixed stretch of one PCG64 stream, so any loop can be drawn without the others.
        """
        from cosmicloops.families.stream import stream_uniforms

        width = self.uniforms_per_loop(size)
        seeds = np.random.SeedSequence(seed, spawn_key=(self.stream, *self.halves(size)))
        return self.loops_from(
            stream_uniforms(seeds, first * width, count * width).reshape(count, width), size
        )


class UnequalHalves(BuiltInFamily):
    """A family of N/M loops, whose half b may have a size M of its own."""

    b_harmonic: int | None = Field(default=None, description=B_HARMONIC)

    @field_validator("b_harmonic", mode="before")
    @classmethod
    def _like_any_size(cls, value: Any) -> int:
        return cls.checked_size(value)

    def halves(self, size: int) -> tuple[int, int]:
        return size, self.b_harmonic or size

    @property
    def sizes_text(self) -> str:
        return f"N/{self.b_harmonic or 'N'}"


class UsersFamily(Family):
    name, stream = "user", 1000  # The function itself may be renamed, so its name is no part of a checksum.
    size_label = "your family's harmonic, N"

    model_config = ConfigDict(extra="allow")  # Its parameters are whatever keywords the function takes.

    @property
    def identity(self) -> tuple[list[object], list[object]]:
        """A parameter of the user's may have any name, even one that our families use."""
        return [self.name, None, "flat"], identity_of(self.parameters)


def generator_of_loop(seed: int, harmonic: int, number: int) -> np.random.Generator:
    seeds = np.random.SeedSequence(seed, spawn_key=(UsersFamily.stream, harmonic, number))
    return np.random.Generator(np.random.PCG64(seeds))
