"""Uniform random numbers that will never change: numpy promises PCG64's words, but not `Generator`'s."""

import numpy as np

from cosmicloops.compiled.jit import entry


def stream_uniforms(seeds: np.random.SeedSequence, first: int, count: int) -> np.ndarray:
    """Numbers in [0, 1) from the top 53 bits of PCG64's words, from word `first` onwards."""
    return to_uniforms(np.random.PCG64(seeds).advance(first).random_raw(count))


@entry
def to_uniforms(words: np.ndarray) -> np.ndarray:
    """In place and in one pass: numpy's own arithmetic would add a third to the cost of a number."""
    uniforms = words.view(np.float64)
    for index in range(len(words)):
        uniforms[index] = np.int64(words[index] >> 11) * 2.0**-53
    return uniforms
