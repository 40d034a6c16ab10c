"""Growing a population of odd-harmonic halves by sequential importance resampling.

A *half* is one of a loop's two curves, whose tangent is a product of rotations (see
`rotations/odd_halves.py`). At each step, every half in the population tries eight rotations, which gives
eight *children*. The next population is drawn from the children, with a bias that depends on each child's
score s = Σ gₙ (|Aₙ|² + |Bₙ|²)/2. `guides.py` explains the score and its *grades* gₙ, and
docs/explanation/guided.md describes the method.

The eight SIMD lanes of a value (see `compiled/lanes.py`) hold either eight harmonics of one half, which make
a *row* of harmonics, or the eight rotations that the half tries.
"""

from typing import NamedTuple

import numpy as np

from cosmicloops.compiled.jit import allocating, entry, inline, kernel
from cosmicloops.compiled.lane_maths import GOLDEN, cross, dot, one_lane
from cosmicloops.compiled.lanes import WIDTH, Lanes, Vectors, lane, load, spread, store, vectors, xyz
from cosmicloops.families.rotations.recurrence import rotation_rows

# A half is stored as six arrays, with these indices. As in `rotations/recurrence.py`, they hold the real and
# imaginary parts of the coefficients of exp(inu) ("up") and of exp(−inu) ("down") in x + iy, and the
# coefficients of cos nu and sin nu in z.
_ARRAYS = 6
_UP_REAL, _UP_IMAG, _DOWN_REAL, _DOWN_IMAG, _Z_COS, _Z_SIN = range(_ARRAYS)
# The index of harmonic 1 in each of those arrays. A rotation shifts the harmonics up and down, so each array
# has a row of padding at both ends.
_FIRST_HARMONIC = WIDTH
# The number of candidate rotations at each step. Each half tries one group of eight of them.
OFFERED = 128
# The array `tried` has a column for each child, and these rows: the child's score, the factor by which the
# guide favours that score, and the child's weight multiplied by that factor.
_SCORE, _GUIDE_FACTOR, _GUIDED_WEIGHT = range(3)
# The array `matrices` has a column for each candidate rotation. Element (i, j) of the rotation's matrix is
# at the index 3i + j in that column, so the last row of the matrix is at these indices.
_ZX, _ZY, _ZZ = 6, 7, 8


class Population(NamedTuple):
    """A population of guided halves.

    `angles` has the shape (halves, rotations, 2), and holds the θ and φ of each rotation. `weights` holds the
    importance weights that correct for the guide's bias.
    """

    angles: np.ndarray
    scores: np.ndarray
    weights: np.ndarray


class _ScoreTerms(NamedTuple):
    """The coefficients of the formula for a half's score after one more rotation ρ.

    The formula is top + Σ (powerₙ Pₙ + spinₙ e·(Aₙ × Bₙ)) + axial × ((e·A₁)² + (e·B₁)²), where
    Pₙ = |Aₙ|² + |Bₙ|², and e is the last row of the matrix ρ. For n > 1 the formula makes the approximation
    that a third of Pₙ lies along e.

    `top` is the last grade, which applies to all the harmonics that are not tracked. The Pₙ/2 of a unit
    tangent sum to 1, so the sum needs only to correct `top` for the harmonics that are tracked.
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
        grade_below = grades[max(0, term - 1)]
        grade = grades[term]
        grade_above = grades[term + 1]
        axial_coefficient = grade / 2 - (grade_above + grade_below) / 4
        # `axial_coefficient` multiplies the part of Pₙ that lies along e. For n = 1 that part is computed
        # exactly, through `axial`. For higher n it is approximated as Pₙ/3, through `power`.
        power[term] = (grade_above + grade_below - 2 * grades[-1]) / 4 + axial_coefficient / 3 * (term > 0)
        spin[term] = (grade_above - grade_below) / 2
        axial += axial_coefficient * (term == 0)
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

    `grades` holds gₙ for the harmonics n = 1, 3, … that are tracked, followed by one more grade that applies
    to all the higher harmonics. The number of tracked harmonics must be a multiple of `WIDTH`.

    `thetas` and `phis` have the shape (steps, `OFFERED`), and hold the angles of the candidate rotations.
    Step k favours the score s by the factor exp(−strengths[k] × s), and resamples with the uniform random
    number `offsets[k]`.
    """
    steps = len(thetas)
    rows = len(grades) // WIDTH
    terms = _score_terms(grades)
    padded_length = WIDTH * (rows + 2)
    halves, children = np.zeros((2, size, _ARRAYS, padded_length))
    halves[:, _UP_REAL, _FIRST_HARMONIC] = 1  # Every half starts as the circle R_z(u) x̂.
    scores = np.full(max(size, count), grades[0])
    weights = np.ones(max(size, count))
    matrices = np.empty((9, OFFERED))  # the 3 × 3 elements of each candidate rotation
    tried = np.empty((3, size * WIDTH))  # the score, guide factor and guided weight of each child
    picks = np.empty((steps, len(scores)), np.int32)
    for step in range(steps):
        # Each step adds one odd harmonic, so a child has the terms 0 to step + 1.
        rows_in_use = min(rows, (step + 1) // WIDTH + 1)
        survivors = size if step + 1 < steps else count
        _fill_matrices(thetas[step], phis[step], matrices)
        total = _try_rotations(halves, rows_in_use, terms, weights, matrices, strengths[step], tried)
        _resample(tried, total / survivors, offsets[step], picks[step, :survivors], scores, weights)
        if step + 1 < steps:
            _make_children(halves, rows_in_use, picks[step], matrices, children)
            halves, children = children, halves

    # Follow each final half back through its ancestors, to collect its angles. A pick is the index of a
    # child, from which `// WIDTH` gives the child's parent and `% OFFERED` gives its rotation.
    angles = np.empty((count, steps, 2))
    for index in range(count):
        ancestor = index
        for step in range(steps - 1, -1, -1):
            pick = picks[step, ancestor]
            angles[index, step, 0] = thetas[step, pick % OFFERED]
            angles[index, step, 1] = phis[step, pick % OFFERED]
            ancestor = pick // WIDTH
    # Resampling keeps the total weight near `size`. Rescale, so that the mean of `count` weights is near 1.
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
    stored_row = row + 1  # Skip the row of padding.
    up_real = load(half[_UP_REAL], stored_row)
    up_imag = load(half[_UP_IMAG], stored_row)
    down_real = load(half[_DOWN_REAL], stored_row)
    down_imag = load(half[_DOWN_IMAG], stored_row)
    return (
        vectors(up_real + down_real, up_imag + down_imag, load(half[_Z_COS], stored_row)),
        vectors(down_imag - up_imag, up_real - down_real, load(half[_Z_SIN], stored_row)),
    )


@inline
def _lane_sum(value: Lanes) -> float:
    """Return the sum of the eight lanes, added in a fixed order."""
    first = (lane(value, 0) + lane(value, 4)) + (lane(value, 1) + lane(value, 5))
    second = (lane(value, 2) + lane(value, 6)) + (lane(value, 3) + lane(value, 7))
    return first + second


@inline
def _next_score(half: np.ndarray, rows: int, terms: _ScoreTerms, axis: Vectors) -> Lanes:
    """Return the score that a half would have after applying R_z(2u) ρ, for each of eight rotations ρ.

    `axis` is the last row of each ρ, which is the direction that ρ takes to the z axis. R_z(2u) moves the
    part of each harmonic that circles about this axis to the next odd harmonic above or below, according to
    the sense in which it circles. `rows` is the number of rows of harmonics in use.
    """
    spin = vectors(0.0, 0.0, 0.0)
    power = spread(0.0)
    for row in range(rows):
        cos, sin = _fourier_vectors(half, row)
        spin += cross(cos, sin) * load(terms.spin, row)
        power += (dot(cos, cos) + dot(sin, sin)) * load(terms.power, row)
    x, y, z = xyz(spin)
    cos, sin = _fourier_vectors(half, 0)  # Lane 0 of this first row holds A₁ and B₁.
    cos_along_axis = dot(axis, one_lane(cos, 0))
    sin_along_axis = dot(axis, one_lane(sin, 0))
    spin_term = dot(axis, vectors(_lane_sum(x), _lane_sum(y), _lane_sum(z)))
    return (
        terms.top
        + _lane_sum(power)
        + spin_term
        + terms.axial * (cos_along_axis * cos_along_axis + sin_along_axis * sin_along_axis)
    )


@inline
def _guide_factor(exponent: Lanes) -> Lanes:
    """Return an approximation to exp(−exponent), namely (1 + exponent/1024) to the power −1024.

    The approximation causes no bias. Any positive function would be valid, because the weights are divided by
    the same function.
    """
    value = 1 / (1 + exponent * 2.0**-10)
    for _ in range(10):  # Ten squarings raise the value to the power 1024.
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
        group = index % (OFFERED // WIDTH)  # the group of eight candidate rotations that this half tries
        axis = vectors(load(matrices[_ZX], group), load(matrices[_ZY], group), load(matrices[_ZZ], group))
        score = _next_score(halves[index], rows, terms, axis)
        factor = _guide_factor(strength * score)
        store(tried[_SCORE], index, score)
        store(tried[_GUIDE_FACTOR], index, factor)
        store(tried[_GUIDED_WEIGHT], index, factor * (weights[index] / WIDTH))
        total += load(tried[_GUIDED_WEIGHT], index)
    return _lane_sum(total)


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

    The sampling is stratified: the cumulative guided weight is divided into intervals of length `stride`, and
    one child is picked from each interval. The position of the pick within its interval varies, because
    evenly spaced picks would tend to fall on the same lane of every parent.
    """
    pick = 0
    running_sum = tried[_GUIDED_WEIGHT, 0]
    for index in range(len(picks)):
        jitter = offset + index * GOLDEN
        within_interval = jitter - np.floor(jitter)
        target = (index + within_interval) * stride
        while running_sum < target and pick + 1 < tried.shape[1]:
            pick += 1
            running_sum += tried[_GUIDED_WEIGHT, pick]
        picks[index] = pick
        scores[index] = tried[_SCORE, pick]
        weights[index] = stride / tried[_GUIDE_FACTOR, pick]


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
            # R_z(2u) multiplies x + iy by exp(2iu), so "up" terms move one place higher, and "down" terms one
            # place lower.
            store(child[_UP_REAL, _FIRST_HARMONIC + 1 :], row, cos_x + sin_y)
            store(child[_UP_IMAG, _FIRST_HARMONIC + 1 :], row, cos_y - sin_x)
            store(child[_DOWN_REAL, _FIRST_HARMONIC - 1 :], row, cos_x - sin_y)
            store(child[_DOWN_IMAG, _FIRST_HARMONIC - 1 :], row, cos_y + sin_x)
            store(child[_Z_COS, _FIRST_HARMONIC:], row, dot(row_z, cos))
            store(child[_Z_SIN, _FIRST_HARMONIC:], row, dot(row_z, sin))
        # R_z(2u) has turned the term in exp(−iu) into the term in exp(iu), so move it from "down" to "up".
        child[_UP_REAL, _FIRST_HARMONIC] = child[_DOWN_REAL, _FIRST_HARMONIC - 1]
        child[_UP_IMAG, _FIRST_HARMONIC] = child[_DOWN_IMAG, _FIRST_HARMONIC - 1]
