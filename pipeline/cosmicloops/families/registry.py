"""The families that a sweep can draw from, and the random numbers behind each loop."""

from importlib import import_module
from typing import NamedTuple

import numpy as np

from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.polygon import Polygon


class Family(NamedTuple):
    """Its module in this package has `uniforms_per_loop` and `draw`."""

    stream: int  # keeps families' random numbers apart; part of the store format
    odd_only: bool
    fixed_harmonics: tuple[int, int] | None = None
    polygons: bool = False
    least_size: int = 1


FAMILIES = {
    "odd_harmonic": Family(0, odd_only=True),
    "turok": Family(1, odd_only=True, fixed_harmonics=(3, 1)),
    "general": Family(2, odd_only=False),
    "random_walk": Family(3, odd_only=False, polygons=True, least_size=2),
    "scherrer_press": Family(4, odd_only=False, polygons=True),
}
USERS_STREAM, GUIDED_STREAM = 1000, 1001


def traits_of(family: str) -> Family:
    """Any name that is not ours is a user's function."""
    return FAMILIES.get(family, Family(USERS_STREAM, odd_only=False))


def generator_of_loop(seed: int, harmonic: int, number: int) -> np.random.Generator:
    """For a user's family, which may take any amount of it."""
    seeds = np.random.SeedSequence(seed, spawn_key=(USERS_STREAM, harmonic, number))
    return np.random.Generator(np.random.PCG64(seeds))


def draw_loops(
    family: str,
    *,
    seed: int,
    harmonics: tuple[int, int],
    isotropic: bool,
    first: int,
    count: int,
    segments: int | None = None,
) -> LoopBatch | list[Polygon]:
    """Loops number `first` onwards of an endless sequence.

    Each loop takes a fixed stretch of one PCG64 stream, so any loop can be drawn without the others.
    """
    from cosmicloops.families.random_stream import (
        stream_uniforms,
    )  # reading a config must not load the compiler

    module = import_module(f"cosmicloops.families.{family}")
    width = module.uniforms_per_loop(*harmonics)
    seeds = np.random.SeedSequence(seed, spawn_key=(FAMILIES[family].stream, *harmonics))
    uniforms = stream_uniforms(seeds, first * width, count * width).reshape(count, width)
    options: dict[str, object] = (
        {"segments": segments} if FAMILIES[family].polygons else {"isotropic": isotropic}
    )
    return module.draw(uniforms, *harmonics, **options)
