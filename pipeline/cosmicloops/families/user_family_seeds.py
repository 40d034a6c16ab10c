"""The random generator of each loop of a user's family, and that family as an object. `study` calls it."""

import numpy as np

from cosmicloops.families.base import Family


class UsersFamily(Family):
    name, stream = "user", 1000  # The function itself may be renamed, so its name is no part of a checksum.
    size_label = "your family's harmonic, N"


def generator_of_loop(seed: int, harmonic: int, number: int) -> np.random.Generator:
    seeds = np.random.SeedSequence(seed, spawn_key=(UsersFamily.stream, harmonic, number))
    return np.random.Generator(np.random.PCG64(seeds))
