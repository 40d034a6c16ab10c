"""The lattice of logarithms on which the background is summed. Node i stands for the value exp(i · STEP).

Tensions, frequencies, harmonics and values of Γ all lie on it, so a product or a ratio of two of them is a
sum or a difference of their nodes.
"""

import numpy as np
from numpy.typing import ArrayLike

STEP = 0.125


def neighbours(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the four nodes about each value, and the weights that interpolate a cubic through them.

    Both results have the shape of `values`, with a new last axis of length 4.
    """
    place = np.log(values) / STEP
    below = np.floor(place)
    x = place - below
    weights = [
        -x * (x - 1) * (x - 2) / 6,
        (x + 1) * (x - 1) * (x - 2) / 2,
        -(x + 1) * x * (x - 2) / 2,
        (x + 1) * x * (x - 1) / 6,
    ]
    nodes = below.astype(int)[..., None] + np.arange(-1, 3)
    return nodes, np.stack(weights, axis=-1)


def interpolation(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes that these values need, and the matrix that interpolates from nodes to values."""
    nodes, weights = neighbours(values)
    needed = np.unique(nodes)
    matrix = np.zeros((len(values), len(needed)))
    np.put_along_axis(matrix, np.searchsorted(needed, nodes), weights, axis=1)
    return needed, matrix


def value_at(nodes: ArrayLike) -> np.ndarray:
    return np.exp(STEP * np.asarray(nodes))


def node_at(values: ArrayLike) -> np.ndarray:
    """Return the nearest node to each value."""
    return np.rint(np.log(values) / STEP).astype(int)
