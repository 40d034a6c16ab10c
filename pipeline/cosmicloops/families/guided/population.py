"""Growing a population of odd halves, a rotation at a time, guided by a score s = Σ gₙ (|Aₙ|² + |Bₙ|²)/2.

docs/explanation/guided.md has the method. The eight lanes of a value hold either eight harmonics of one half,
or eight rotations that the half may take.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, entry, inline, kernel
from cosmicloops.compiled.lane_maths import GOLDEN, cross, dot, one_lane
from cosmicloops.compiled.lanes import WIDTH, Lanes, Vectors, lane, load, spread, store, vectors, xyz
from cosmicloops.families.rotations.recurrence import rotation_rows

# A half is held as in `rotations`: the coefficients of exp(inu) and exp(−inu) in x + iy, and those of z.
_UP_REAL, _UP_IMAG, _DOWN_REAL, _DOWN_IMAG, _Z_COS, _Z_SIN, _PARTS = range(7)
# This is the place of harmonic 1 in each part. A rotation shifts the harmonics, so there is room on each
# side.
_FIRST = WIDTH
# Each step offers this many rotations, and each half tries eight of them.
OFFERED = 128
# These are the rows of the array `tried`, which has a column for each child that was tried.
_SCORE, _GUIDE, _GUIDED_WEIGHT = range(3)


class Population(NamedTuple):
    """Some guided halves. Each has its (θ, φ) pairs, its score, and the weight that undoes the guide."""

    angles: np.ndarray
    scores: np.ndarray
    weights: np.ndarray


class _ScoreTerms(NamedTuple):
    """The coefficients that give a half's score after one more rotation ρ.

    That score is `top` + Σ (`power` Pₙ + `spin` e·Aₙ×Bₙ) + `axial` ((e·A₁)² + (e·B₁)²). Here Pₙ = |Aₙ|² +
    |Bₙ|², and e is the last row of ρ. Above n = 1, a third of Pₙ is taken to lie along e.
    """

    top: float
    power: np.ndarray
    spin: np.ndarray
    axial: float


@allocating
def _score_terms(grades: np.ndarray) -> _ScoreTerms:
    power = np.empty(len(grades) - 1)
    spin = np.empty(len(grades) - 1)
    axial = 0.0
    for term in range(len(power)):
        below = grades[max(0, term - 1)]
        own = grades[term]
        above = grades[term + 1]
        bend = own / 2 - (above + below) / 4
        # `bend` multiplies the power along e. It goes into `axial` for the first term, and a third of it goes
        # into `power` for each later one.
        power[term] = (above + below - 2 * grades[-1]) / 4 + bend / 3 * (term > 0)
        spin[term] = (above - below) / 2
        axial += bend * (term == 0)
    return _ScoreTerms(grades[-1], power, spin, axial)


@entry
def grow(
    thetas: np.ndarray,
    phis: np.ndarray,
    offsets: np.ndarray,
    strengths: np.ndarray,
    size: int,
    count: int,
    grades: np.ndarray,
) -> Population:
    """Grow a population of `size` halves, and return `count` halves that are drawn from it.

    `grades` has gₙ for n = 1, 3, …. The harmonics that are followed fill whole rows of lanes, and one more
    grade stands for all the harmonics above them.

    Step k offers the rotations (thetas[k], phis[k]). It resamples with the uniform number offsets[k], and its
    guide is exp(−strengths[k] s).
    """
    steps = len(thetas)
    rows = len(grades) // WIDTH
    terms = _score_terms(grades)
    halves, children = np.zeros((2, size, _PARTS, WIDTH * (rows + 2)))
    halves[:, _UP_REAL, _FIRST] = 1  # R_z(u) x̂
    scores = np.full(max(size, count), grades[0])
    weights = np.ones(max(size, count))
    matrices = np.empty((9, OFFERED))
    tried = np.empty((3, size * WIDTH))
    picks = np.empty((steps, len(scores)), np.int32)
    for step in range(steps):
        used = min(rows, (step + 1) // WIDTH + 1)
        number = size if step + 1 < steps else count
        _fill_matrices(thetas[step], phis[step], matrices)
        total = _try_rotations(halves, used, terms, weights, matrices, strengths[step], tried)
        _resample(tried, total / number, offsets[step], picks[step, :number], scores, weights)
        if step + 1 < steps:
            _make_children(halves, used, picks[step], matrices, children)
            halves, children = children, halves

    # Follow each final half back through its ancestors, to collect its angles.
    angles = np.empty((count, steps, 2))
    for index in range(count):
        ancestor = index
        for step in range(steps - 1, -1, -1):
            pick = picks[step, ancestor]
            angles[index, step, 0] = thetas[step, pick % OFFERED]
            angles[index, step, 1] = phis[step, pick % OFFERED]
            ancestor = pick // WIDTH
    rescaling = count / size if steps else 1.0
    return Population(angles, scores[:count], weights[:count] * rescaling)


@kernel
def _fill_matrices(thetas: np.ndarray, phis: np.ndarray, matrices: np.ndarray) -> None:
    """Write the nine elements that `rotation_rows` gives for each rotation, as a column of `matrices`."""
    for group in range(len(thetas) // WIDTH):
        matrix = rotation_rows(load(thetas, group), load(phis, group))
        for row in range(3):
            for column in range(3):
                store(matrices[3 * row + column], group, xyz(matrix[row])[column])


@inline
def _fourier_vectors(half: np.ndarray, row: int) -> tuple[Vectors, Vectors]:
    """Return Aₙ and Bₙ for one row of eight harmonics."""
    up_real = load(half[_UP_REAL], row + 1)
    up_imag = load(half[_UP_IMAG], row + 1)
    down_real = load(half[_DOWN_REAL], row + 1)
    down_imag = load(half[_DOWN_IMAG], row + 1)
    return (
        vectors(up_real + down_real, up_imag + down_imag, load(half[_Z_COS], row + 1)),
        vectors(down_imag - up_imag, up_real - down_real, load(half[_Z_SIN], row + 1)),
    )


@inline
def _total(value: Lanes) -> float:
    """Return the sum of the eight lanes, added in a fixed order."""
    first = (lane(value, 0) + lane(value, 4)) + (lane(value, 1) + lane(value, 5))
    second = (lane(value, 2) + lane(value, 6)) + (lane(value, 3) + lane(value, 7))
    return first + second


@inline
def _next_score(half: np.ndarray, rows: int, terms: _ScoreTerms, axis: Vectors) -> Lanes:
    """Return the score that a half would have after R_z(2u) ρ, for eight rotations ρ.

    `axis` is the last row of each ρ. The step moves the power that turns about it up or down one harmonic.
    """
    spin = vectors(0.0, 0.0, 0.0)
    power = spread(0.0)
    for row in range(rows):
        cos, sin = _fourier_vectors(half, row)
        spin += cross(cos, sin) * load(terms.spin, row)
        power += (dot(cos, cos) + dot(sin, sin)) * load(terms.power, row)
    x, y, z = xyz(spin)
    cos, sin = _fourier_vectors(half, 0)
    first = dot(axis, one_lane(cos, 0))
    second = dot(axis, one_lane(sin, 0))
    turning = dot(axis, vectors(_total(x), _total(y), _total(z)))
    return terms.top + _total(power) + turning + terms.axial * (first * first + second * second)


@inline
def _guide(exponent: Lanes) -> Lanes:
    """Return an approximation to exp(−exponent).

    Its error causes no bias. Any positive function would do, as the weights divide by the same function.
    """
    value = 1 / (1 + exponent * 2.0**-10)
    for _ in range(10):
        value = value * value
    return value


@kernel
def _try_rotations(
    halves: np.ndarray,
    rows: int,
    terms: _ScoreTerms,
    weights: np.ndarray,
    matrices: np.ndarray,
    strength: float,
    tried: np.ndarray,
) -> float:
    """Fill in `tried` for eight children of each half, and return their total guided weight."""
    total = spread(0.0)
    for index in range(len(halves)):
        group = index % (OFFERED // WIDTH)
        axis = vectors(load(matrices[6], group), load(matrices[7], group), load(matrices[8], group))
        score = _next_score(halves[index], rows, terms, axis)
        guide = _guide(strength * score)
        store(tried[_SCORE], index, score)
        store(tried[_GUIDE], index, guide)
        store(tried[_GUIDED_WEIGHT], index, guide * (weights[index] / WIDTH))
        total += load(tried[_GUIDED_WEIGHT], index)
    return _total(total)


@kernel
def _resample(
    tried: np.ndarray,
    stride: float,
    offset: float,
    picks: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Pick children in proportion to their guided weights, and fill in `picks`, `scores` and `weights`.

    One pick falls in each `stride` of the running sum of the guided weights. Its place within the stride
    varies, as evenly spaced picks would all favour the same lane.
    """
    pick = 0
    passed = tried[_GUIDED_WEIGHT, 0]
    for index in range(len(picks)):
        within = offset + index * GOLDEN
        mark = (index + (within - np.floor(within))) * stride
        while passed < mark and pick + 1 < tried.shape[1]:
            pick += 1
            passed += tried[_GUIDED_WEIGHT, pick]
        picks[index] = pick
        scores[index] = tried[_SCORE, pick]
        weights[index] = stride / tried[_GUIDE, pick]


@inline
def _matrix_row(matrices: np.ndarray, row: int, rotation: int) -> Vectors:
    return vectors(
        matrices[3 * row, rotation], matrices[3 * row + 1, rotation], matrices[3 * row + 2, rotation]
    )


@kernel
def _make_children(
    halves: np.ndarray, rows: int, picks: np.ndarray, matrices: np.ndarray, children: np.ndarray
) -> None:
    """Fill in each child that was picked, by applying R_z(2u) ρ to its parent."""
    for index in range(len(children)):
        parent = halves[picks[index] // WIDTH]
        child = children[index]
        rotation = picks[index] % OFFERED
        row_x = _matrix_row(matrices, 0, rotation)
        row_y = _matrix_row(matrices, 1, rotation)
        row_z = _matrix_row(matrices, 2, rotation)
        for row in range(rows):
            cos, sin = _fourier_vectors(parent, row)
            cos_x = dot(row_x, cos)
            cos_y = dot(row_y, cos)
            sin_x = dot(row_x, sin)
            sin_y = dot(row_y, sin)
            store(child[_UP_REAL, _FIRST + 1 :], row, cos_x + sin_y)
            store(child[_UP_IMAG, _FIRST + 1 :], row, cos_y - sin_x)
            store(child[_DOWN_REAL, _FIRST - 1 :], row, cos_x - sin_y)
            store(child[_DOWN_IMAG, _FIRST - 1 :], row, cos_y + sin_x)
            store(child[_Z_COS, _FIRST:], row, dot(row_z, cos))
            store(child[_Z_SIN, _FIRST:], row, dot(row_z, sin))
        # R_z(2u) has turned exp(−iu) into exp(iu).
        child[_UP_REAL, _FIRST] = child[_DOWN_REAL, _FIRST - 1]
        child[_UP_IMAG, _FIRST] = child[_DOWN_IMAG, _FIRST - 1]
