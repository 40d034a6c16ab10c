"""The base classes of the families of random loops, both built in and user-defined.

docs/development.md shows how to add a family. Reading a config imports every family, and must not load numba.
A family therefore imports any compiled kernels inside the method that uses them.
"""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import ConfigDict, Field, field_validator

from cosmicloops.loops.fourier import MAX_HARMONIC
from cosmicloops.loops.interface import Loops
from cosmicloops.support.settings import Choice, Settings, whole_number

# Every stored config and every checksum includes these three parameters, whatever the family. The values here
# are the ones that are recorded for a family that does not have the parameter.
TOP_LEVEL_PARAMETERS = {"b_harmonic": None, "angles": "flat", "segments": None}

B_HARMONIC = "The highest harmonic M of the half b, for N/M loops. By default M is equal to N."
ANGLES = "With `flat`, each rotation's angle φ is drawn evenly. With `isotropic`, cos φ is."
Angles = Annotated[Literal["flat", "isotropic"], Choice, Field(description=ANGLES)]


def identity_of(parameters: dict[str, Any]) -> list[object]:
    """Return the parameters as sorted [name, value] pairs for a checksum, omitting any that are None."""
    return [[name, canonical(value)] for name, value in sorted(parameters.items()) if value is not None]


def canonical(value: Any) -> Any:
    """Convert a float with an integer value to an int, so that 1 and 1.0 give the same checksum."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return int(value)
    return value


class Family(Settings):
    """A distribution of random loops. The pydantic fields of a subclass are the parameters of the family.

    The *size* of a loop is the number N that a config lists under `harmonics`. For a smooth loop it is the
    highest harmonic, and for a polygon it may be a number of segments or of modes. A loop's *halves* are its
    two curves a and b, which may have different sizes.
    """

    # Build each family's validator only when it is first used, which saves time at startup.
    model_config = ConfigDict(defer_build=True)

    name: ClassVar[str]
    # `stream` is a number that goes into the seed, so that each family has independent random numbers. It is
    # part of the store format, and so must never change.
    stream: ClassVar[int]
    size_label: ClassVar[str] = "highest harmonic N"  # what reports call the size
    least_size: ClassVar[int] = 1
    only_size: ClassVar[int | None] = None  # the size, if the family allows only one
    odd_only: ClassVar[bool] = False  # whether the size must be odd
    draws_polygons: ClassVar[bool] = False
    can_be_guided: ClassVar[bool] = False  # whether guided sampling supports the family

    def halves(self, size: int) -> tuple[int, int]:
        """Return the sizes of the halves a and b, for a loop of this size."""
        return size, size

    @property
    def is_random(self) -> bool:
        """Whether the loops vary at random. This is false if the parameters fix the loop completely."""
        return True

    def terms(self, size: int) -> int:
        """Return the number of harmonics or segments in the larger half, which sets a loop's memory use."""
        return max(self.halves(size))

    @property
    def parameters(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    @property
    def identity(self) -> tuple[list[object], list[object]]:
        """The values that identify the family in a store's checksums, as two lists.

        The two lists go at different places among the values that a checksum covers (see `identity` in
        `study/config.py`). Parameters that are None are left out, so a family can gain an optional parameter
        without invalidating its existing stores.
        """
        values: dict[str, Any] = TOP_LEVEL_PARAMETERS | self.parameters
        b_harmonic, angles, segments = (values.pop(name) for name in TOP_LEVEL_PARAMETERS)
        first_list: list[object] = [self.name, b_harmonic, angles]
        second_list = identity_of(values)
        if segments:
            second_list = [segments, *second_list]
        return first_list, second_list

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
        """The name that reports give to these loops."""

    @abstractmethod
    def uniforms_per_loop(self, size: int) -> int: ...

    @abstractmethod
    def loops_from(self, uniforms: np.ndarray, size: int) -> Loops:
        """Make one loop from each row of `uniforms`, whose numbers are uniform on [0, 1)."""

    def draw(self, seed: int, size: int, first: int, count: int) -> Loops:
        """Return `count` loops from the infinite sequence that `seed` defines, starting at number `first`.

        Each loop uses its own fixed range of one PCG64 random stream, so any loop can be drawn without
        drawing the earlier ones.
        """
        from cosmicloops.families.stream import stream_uniforms

        per_loop = self.uniforms_per_loop(size)
        seeds = np.random.SeedSequence(seed, spawn_key=(self.stream, *self.halves(size)))
        uniforms = stream_uniforms(seeds, first=first * per_loop, count=count * per_loop)
        return self.loops_from(uniforms.reshape(count, per_loop), size)


class UnequalHalves(BuiltInFamily):
    """A family of N/M loops, in which the half a has the size N and the half b may have another size M."""

    b_harmonic: int | None = Field(default=None, description=B_HARMONIC)

    @field_validator("b_harmonic", mode="before")
    @classmethod
    def _check_b_harmonic(cls, value: Any) -> int:
        return cls.checked_size(value)

    def halves(self, size: int) -> tuple[int, int]:
        if self.b_harmonic is None:
            return size, size
        return size, self.b_harmonic

    @property
    def sizes_text(self) -> str:
        """The sizes of both halves for a title, such as N/N or N/3."""
        return "N/N" if self.b_harmonic is None else f"N/{self.b_harmonic}"


class UserDefinedFamily(Family):
    """A family whose loops come from a user's function."""

    # The name is fixed, so that the user can rename the function without changing any checksum.
    name = "user"
    stream = 1000
    size_label = "your family's harmonic, N"

    model_config = ConfigDict(extra="allow")  # The parameters are the function's keyword arguments.

    @property
    def identity(self) -> tuple[list[object], list[object]]:
        """The values that identify the family in a store's checksums, as in `Family.identity`.

        All the parameters go in the second list. A user's parameter may have any name, even one of those in
        `TOP_LEVEL_PARAMETERS`, and must not be mistaken for the built-in parameter of that name.
        """
        # None and "flat" are the values of `b_harmonic` and `angles` for a family that has neither.
        return [self.name, None, "flat"], identity_of(self.parameters)


def generator_of_loop(seed: int, harmonic: int, number: int) -> np.random.Generator:
    """Return the random generator to pass to a user's function when it draws the loop with this number."""
    seeds = np.random.SeedSequence(seed, spawn_key=(UserDefinedFamily.stream, harmonic, number))
    return np.random.Generator(np.random.PCG64(seeds))
