"""Uniform random numbers that stay the same in every version of numpy.

The raw 64-bit words of numpy's random generator PCG64 are guaranteed not to change, but there is no such
guarantee for the numbers that `Generator` derives from them. So the words are converted to floats here.
"""

import numpy as np

from cosmicloops.compiled.jit import entry


def stream_uniforms(seeds: np.random.SeedSequence, first: int, count: int) -> np.ndarray:
    """Return `count` uniform numbers in [0, 1), starting at position `first` in the stream of these seeds.

    Each number is made from the top 53 bits of one word of PCG64.
    """
    words = np.random.PCG64(seeds).advance(first).random_raw(count)
    return to_uniforms(words)


@entry
def to_uniforms(words: np.ndarray) -> np.ndarray:
    """Convert 64-bit words to numbers in [0, 1), in place and in one pass.

    Doing this with numpy's own arithmetic would make each random number a third more expensive.
    """
    uniforms = words.view(np.float64)
    for index in range(len(words)):
        # Dropping 11 of the 64 bits leaves 53, which a float holds exactly.
        uniforms[index] = np.int64(words[index] >> 11) * 2.0**-53
    return uniforms
