"""Uniform random numbers that will never change.

numpy promises to keep the raw 64-bit words of PCG64, but not the numbers that `Generator` makes from them.
"""

import numpy as np

from cosmicloops.compiled.jit import entry


def stream_uniforms(seeds: np.random.SeedSequence, first: int, count: int) -> np.ndarray:
    """Return `count` numbers in [0, 1), from the top 53 bits of PCG64's words from word `first` onwards."""
    return to_uniforms(np.random.PCG64(seeds).advance(first).random_raw(count))


@entry
def to_uniforms(words: np.ndarray) -> np.ndarray:
    """Convert 64-bit words to numbers in [0, 1), in place and in one pass.

    Doing this with numpy's own arithmetic would add a third to the cost of a number.
    """
    uniforms = words.view(np.float64)
    for index in range(len(words)):
        uniforms[index] = np.int64(words[index] >> 11) * 2.0**-53
    return uniforms
