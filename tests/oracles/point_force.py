"""The self-force from the gradient of the retarded field at points, summed along each line by brute force.

A half is rows of null vectors (t, x, y, z), and a point of the string is the sum of one point of each half.
It shares neither code nor the closed form with the package.
"""

import numpy as np

METRIC = np.array([-1.0, 1, 1, 1])


def dot(p, q):
    return (p * q * METRIC).sum(axis=-1, keepdims=True)


def change_of_step(a, b, step, share, points):
    """In one period, for Gμ = 1, from this many points on each step of b."""
    j = np.arange(len(b)).repeat(points)
    i, alpha, beta = np.full(len(j), step), a[step], b[j]
    along = np.tile((np.arange(points) + 0.5) / points, len(b))[:, None]
    # The past light cone is followed round the loop. `gap` leads from the corner that decides its next turn.
    gap, force = (share - 1) * alpha + along * beta, 0.0
    entering, came_down = 0.0, np.zeros((len(j), 1), bool)
    for count in range(len(a) + len(b)):
        p, q = a[i % len(a)], b[j % len(b)]
        z, gap_p, gap_q, interval = dot(p, q), dot(gap, p), dot(gap, q), dot(gap, gap)
        goes_down = interval >= 0
        leaving = np.where(goes_down, -p / gap_p, q / gap_q)
        if count:  # The diamond that holds the point adds nothing.
            turning = (gap_q * p + gap_p * q - z * gap) / (gap_p * gap_q - z * interval / 2)
            gradient = leaving - entering + (1.0 * goes_down - came_down) * turning
            field = 4 / z * (p * dot(q, beta) + q * dot(p, beta) - z * beta)
            force += (dot(alpha, gradient) * field - dot(alpha, field) * gradient).sum(axis=0)
        i, j = i + ~goes_down[:, 0], j - goes_down[:, 0]
        gap = gap + np.where(goes_down, b[j % len(b)], -a[i % len(a)])
        entering, came_down = leaving, goes_down
    return -force / (2 * points)
