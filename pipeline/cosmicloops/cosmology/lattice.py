"""The logarithmic lattice on which the background is summed. Node i stands for the value exp(i · STEP).

Tensions, frequencies, harmonics and values of Γ all use this one lattice. Multiplying or dividing two values
then amounts to adding or subtracting their node numbers.
"""

import numpy as np
from numpy.typing import ArrayLike

STEP = 0.125


def neighbours(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the four nodes around each value, and the weights of cubic interpolation from those nodes.

    Both results have the shape of `values`, with a new last axis of length 4.
    """
    position = np.log(values) / STEP
    below = np.floor(position)
    x = position - below
    # These are Lagrange's weights at x, for nodes at −1, 0, 1 and 2.
    weights = [
        -x * (x - 1) * (x - 2) / 6,
        (x + 1) * (x - 1) * (x - 2) / 2,
        -(x + 1) * x * (x - 2) / 2,
        (x + 1) * x * (x - 1) / 6,
    ]
    nodes = below.astype(int)[..., None] + np.arange(-1, 3)
    return nodes, np.stack(weights, axis=-1)


def interpolation(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes around these values, and the matrix that interpolates from the nodes to the values.

    The matrix has a row for each value and a column for each node.
    """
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
