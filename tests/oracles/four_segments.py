"""A polygon's crossings, from the linear system of every choice of four segments."""

import numpy as np


def _chords(steps):
    """For each pair of segments, with u in the first and u + d in the second, the chord is c + p u + q d."""
    count, steps = len(steps), np.vstack([steps, steps])
    lengths = np.linalg.norm(steps, axis=1)
    tangents, knots = steps / lengths[:, None], np.append(0, np.cumsum(lengths))
    lines = np.cumsum(steps, axis=0) - tangents * knots[1:, None]
    i, ahead = np.indices((count, count + 1)).reshape(2, -1)
    j = i + ahead
    return (
        lines[j] - lines[i],
        tangents[j] - tangents[i],
        tangents[j],
        *(knots[k] for k in (i, i + 1, j, j + 1)),
    )


def all_crossings(a, b, cutoff):
    """Rows of t and separation, in order of time, for a loop in general position."""
    rows, (b_constant, b_slope, b_end, *b_limits) = [], _chords(b)
    for constant, slope, end, *limits in zip(*_chords(a), strict=True):
        systems = np.stack([slope + 0 * b_slope, b_slope, end + b_end], axis=-1)
        regular = np.abs(np.linalg.det(systems)) > 1e-12
        u, v, d = np.linalg.solve(systems[regular], -(constant + b_constant)[regular, :, None])[..., 0].T
        inside = (cutoff <= d) & (d <= np.pi)
        for s, (low, high, end_low, end_high) in ((u, limits), (v, [each[regular] for each in b_limits])):
            inside &= (low <= s) & (s < high) & (end_low <= s + d) & (s + d < end_high)
        rows += zip(((v - u) / 2 % np.pi)[inside], d[inside], strict=True)
    return np.array(sorted(rows)).reshape(-1, 2)
