"""The random generator of each loop of a user's family, and that family as an object. `study` calls it."""

import numpy as np
from pydantic import ConfigDict

from cosmicloops.families.base import Family, identity_of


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
