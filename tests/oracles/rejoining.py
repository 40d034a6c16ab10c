"""A polygon's cascade with rejoining, from every pair of diamonds. It shares no code with the package.

A half is a list of steps in spacetime, which all go forward in time. One step of each half spans a flat
diamond of the world sheet. A *graze* is a contact whose two ends in one half both lie on corners.
"""

from typing import NamedTuple

import numpy as np

SLACK = 1e-9
PUSH_LEAD = 2e-3  # A push must come well after the last event, or it would part the strings that that tied.


class String(NamedTuple):
    origin: np.ndarray  # (t, x, y, z)
    steps: tuple[np.ndarray, np.ndarray]

    @property
    def length(self):
        return 2 * self.steps[0][:, 0].sum()


def follow(a, b, cutoff, until, push=None, stride=0.25):
    """The time and kind of each event up to a time, and the lengths of the loops that are left.

    A graze never counts. With `push`, which gives random numbers of a shape, all the loops are moved by such
    numbers shortly before each graze, so that it becomes two contacts or none.
    """
    halves = tuple(np.column_stack([np.linalg.norm(each, axis=1), each]) / 2 for each in (-a[::-1], b))
    loops = [String(np.zeros(4), halves)]
    events, now, changed = [], 0.0, 0.0
    while now < until:
        found, grazes = _first_contact(loops, cutoff, now, now + stride)
        grazes = grazes[(grazes > changed + PUSH_LEAD) & (grazes < (found[0][0] if found else np.inf))]
        if push and len(grazes):
            loops = [_pushed(loop, push) for loop in loops]
            now = changed = grazes.min() - PUSH_LEAD / 2
            continue
        if found is None:
            now += stride
            continue
        point, (i, u, v), (j, other_u, other_v) = found
        if i == j:
            size = (other_v - v) % (loops[i].length / 2)
            parts = [[(loops[i], u, v, size)], [(loops[i], other_u, other_v, loops[i].length / 2 - size)]]
        else:
            parts = [
                [(loops[i], u, v, loops[i].length / 2), (loops[j], other_u, other_v, loops[j].length / 2)]
            ]
        loops = [each for k, each in enumerate(loops) if k not in (i, j)] + [
            _tie(point, each) for each in parts
        ]
        now = changed = point[0]
        events.append((now, "split" if i == j else "join"))
    return events, sorted(loop.length for loop in loops)


def _pushed(loop, push):
    """Each half still closes, as the changes of its steps add up to nothing."""
    halves = []
    for steps in loop.steps:
        turns = push((len(steps), 3))
        turns -= np.average(turns, axis=0, weights=steps[:, 0])
        halves.append(steps + np.pad(turns, [(0, 0), (1, 0)]) * steps[:, :1])
    return String(loop.origin + np.append(0, push(3)), tuple(halves))


def _tie(point, parts):
    """Along the string at one time, b goes forward and a goes back."""
    a = [_cut(loop, 0, u - size, size) for loop, u, _, size in parts[::-1]]
    b = [_cut(loop, 1, v, size) for loop, _, v, size in parts]
    return String(point, (np.concatenate(a), np.concatenate(b)))


def _cut(loop, half, start, size):
    steps = np.tile(loop.steps[half], (3, 1))
    ends, start = np.cumsum(steps[:, 0]), start % (loop.length / 2)
    kept = np.minimum(ends, start + size) - np.maximum(ends - steps[:, 0], start)
    return (steps * (kept / steps[:, 0])[:, None])[kept > SLACK]


def _diamonds(number, loop, start, stop):
    """Rows of the loop's number, a corner, the two sides, and how far along each half the corner is."""
    a, b = loop.steps
    age = np.array([start, stop]) - loop.origin[0]
    laps = np.arange(np.floor(age[0] / b[:, 0].sum()) - 2, age[1] / b[:, 0].sum() + 1)
    i, k, lap = (each.ravel() for each in np.meshgrid(range(len(a)), range(len(b)), laps))
    along_a, along_b = (np.cumsum(a, 0) - a)[i], (np.cumsum(b, 0) - b)[k] + np.outer(lap, b.sum(0))
    corner = loop.origin + along_a + along_b
    columns = np.full(len(i), number), corner, a[i], b[k], along_a[:, 0], along_b[:, 0]
    wanted = (corner[:, 0] <= stop) & (corner[:, 0] + a[i, 0] + b[k, 0] >= start)
    return [each[wanted] for each in columns]


def _first_contact(loops, cutoff, start, stop):
    """The first contact that counts, if any, and the times of the grazes that would otherwise count."""
    parts = [_diamonds(number, loop, start, stop) for number, loop in enumerate(loops)]
    number, corner, a, b, u, v = map(np.concatenate, zip(*parts, strict=True))
    middle, reach = corner + (a + b) / 2, (np.abs(a) + np.abs(b)) / 2 + SLACK
    near = np.ones((len(a), len(a)), bool)
    for place, size in zip(middle.T, reach.T, strict=True):
        near &= np.abs(place[:, None] - place) <= size[:, None] + size
    p, q = np.nonzero(np.triu(near, 1))
    sides = np.stack([a[p], b[p], -a[q], -b[q]], axis=-1)
    sizes = np.abs(sides[:, 0])
    regular = np.abs(np.linalg.det(sides / sizes[:, None])) > 1e-11
    p, q, sides, sizes = p[regular], q[regular], sides[regular], sizes[regular]
    moves = np.linalg.solve(sides / sizes[:, None], (corner[q] - corner[p])[..., None])[..., 0]
    points = corner[p] + np.einsum("nij,nj->ni", sides[..., :2], moves[:, :2] / sizes[:, :2])
    on_corner = np.minimum(np.abs(moves), np.abs(moves - sizes)) < SLACK
    is_graze = (on_corner[:, :2] & on_corner[:, 2:]).any(axis=1)
    places = np.column_stack([u[p], v[p], u[q], v[q]]) + moves
    length = np.array([loop.length for loop in loops])[number[p]]
    apart = 2 * (places[:, 3] - places[:, 1]) % length
    counts = (number[p] != number[q]) | (np.minimum(apart, length - apart) >= cutoff)
    counts &= ((moves > -SLACK) & (moves < sizes + SLACK)).all(axis=1)
    counts &= (start - SLACK <= points[:, 0]) & (points[:, 0] <= stop)
    grazes = points[counts & is_graze, 0]
    counts &= ~is_graze
    if not counts.any():
        return None, grazes
    k = np.flatnonzero(counts)[points[counts, 0].argmin()]
    return (points[k], (number[p[k]], *places[k, :2]), (number[q[k]], *places[k, 2:])), grazes
