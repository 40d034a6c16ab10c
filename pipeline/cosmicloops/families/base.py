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
    """Return the parameters for a checksum, as sorted [name, value] pairs without any that are None."""
    return [[name, canonical(value)] for name, value in sorted(parameters.items()) if value is not None]


def canonical(value: Any) -> Any:
    """Return a whole float as an int, so that 1 and 1.0 count as the same value of a parameter."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return int(value)
    return value


class Family(Settings):
    """A distribution of loops. Its fields are its parameters, each with its limits and its default.

    A loop's `size` is what a config calls its harmonic.
    """

    # Build each family's validator only when it is first used, which saves time at startup.
    model_config = ConfigDict(defer_build=True)

    name: ClassVar[str]
    # `stream` keeps the families' random numbers apart, and is part of the store format.
    stream: ClassVar[int]
    size_label: ClassVar[str] = "highest harmonic N"
    least_size: ClassVar[int] = 1
    only_size: ClassVar[int | None] = None
    odd_only: ClassVar[bool] = False
    draws_polygons: ClassVar[bool] = False
    can_be_guided: ClassVar[bool] = False

    def halves(self, size: int) -> tuple[int, int]:
        """Return the sizes of the halves a and b, for a loop of this size."""
        return size, size

    @property
    def is_random(self) -> bool:
        """Whether its parameters leave anything to chance."""
        return True

    def terms(self, size: int) -> int:
        """Return the number of harmonics or segments in the larger half, which sets a loop's memory use."""
        return max(self.halves(size))

    @property
    def parameters(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    @property
    def identity(self) -> tuple[list[object], list[object]]:
        """The family's two lists in a checksum, one for the start of the checksum and one for its end.

        Parameters that are None are left out, so a family can gain one and keep its old stores.
        """
        values: dict[str, Any] = TOP_LEVEL_PARAMETERS | self.parameters
        b_harmonic, angles, segments = (values.pop(name) for name in TOP_LEVEL_PARAMETERS)
        start: list[object] = [self.name, b_harmonic, angles]
        end = identity_of(values)
        if segments:
            end = [segments, *end]
        return start, end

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
        """Make one loop from each row of `uniforms`, whose numbers are uniform on [0, 1)."""

    def draw(self, seed: int, size: int, first: int, count: int) -> Loops:
        """Return `count` loops from the endless sequence of this seed, starting at loop number `first`.

        Each loop takes a fixed stretch of one PCG64 stream, so any loop can be drawn without the others.
        """
        from cosmicloops.families.stream import stream_uniforms

        width = self.uniforms_per_loop(size)
        seeds = np.random.SeedSequence(seed, spawn_key=(self.stream, *self.halves(size)))
        uniforms = stream_uniforms(seeds, first * width, count * width)
        return self.loops_from(uniforms.reshape(count, width), size)


class UnequalHalves(BuiltInFamily):
    """A family of N/M loops, whose half b may have a size M of its own."""

    b_harmonic: int | None = Field(default=None, description=B_HARMONIC)

    @field_validator("b_harmonic", mode="before")
    @classmethod
    def _like_any_size(cls, value: Any) -> int:
        return cls.checked_size(value)

    def halves(self, size: int) -> tuple[int, int]:
        if self.b_harmonic is None:
            return size, size
        return size, self.b_harmonic

    @property
    def sizes_text(self) -> str:
        """The sizes of both halves for a title, such as N/N or N/3."""
        return "N/N" if self.b_harmonic is None else f"N/{self.b_harmonic}"


class UsersFamily(Family):
    """A family whose loops come from a user's function."""

    name = "user"  # The function may be renamed, so its own name is no part of a checksum.
    stream = 1000
    size_label = "your family's harmonic, N"

    model_config = ConfigDict(extra="allow")  # Its parameters are whatever keywords the function takes.

    @property
    def identity(self) -> tuple[list[object], list[object]]:
        """The family's two lists in a checksum.

        All the parameters go in the second list, as a user's may have any name, even one that our families
        use.
        """
        return [self.name, None, "flat"], identity_of(self.parameters)


def generator_of_loop(seed: int, harmonic: int, number: int) -> np.random.Generator:
    """Return the random generator that a user's function is given to draw one loop."""
    seeds = np.random.SeedSequence(seed, spawn_key=(UsersFamily.stream, harmonic, number))
    return np.random.Generator(np.random.PCG64(seeds))
