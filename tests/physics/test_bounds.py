"""The bounds behind the proofs, against the equations evaluated in extended precision."""

from functools import partial

import numpy as np
import pytest
from numba import njit

from cosmicloops.compiled.jit import kernel
from cosmicloops.compiled.lane_maths import cos_sin, cos_sin_of_turns, rough_cos_sin
from cosmicloops.compiled.lanes import lane, spread, vectors, xyz
from cosmicloops.search.box_proofs import corners, expand
from cosmicloops.search.smooth.crossing_equation import smooth_equation
from cosmicloops.search.smooth.cusp_equation import cusp_equation
from cosmicloops.search.smooth.daughter_equation import kinked_equation
from cosmicloops.search.smooth.harmonic_sums import load_series, new_table
from cosmicloops.search.smooth.layers import tiles
from cosmicloops.search.smooth.layers.sieve import sift
from cosmicloops.search.smooth.trimmed_equation import cubic_remainder, trimmed_equation
from cosmicloops.search.smooth.verdicts import exact_roots
from cosmicloops.search.twin_kinks import Twins
from helpers import draw

ODD_AND_GENERAL = [*(("odd_harmonic", n) for n in (1, 3, 11, 41, 201)), ("general", 4), ("general", 21)]
CORNERS = np.array([[x, y, h] for h in (-1, 1) for y in (-1, 1) for x in (-1, 1)])


@kernel
def write_expansion(equation, centre, radius, out):
    """For each octant: F and its derivatives, then the bounds."""
    f = expand(equation, vectors(centre[0], centre[1], centre[2]) + corners() * radius, radius)
    for index in range(8):
        for row, value in enumerate((f.value, f.d_x, f.d_y, f.d_h)):
            for axis in range(3):
                out[index, row, axis] = lane(xyz(value)[axis], index)
        for column, bound in enumerate((f.remainder, f.value_error, f.slope_error)):
            out[index, 4, column] = lane(bound, index)
    return equation.third_derivative


@kernel
def _smooth(halves, step, table, centre, radius, out):
    return write_expansion(smooth_equation(load_series(halves, step, table)), centre, radius, out)


@njit
def expand_smooth(halves, step, centre, radius, out):
    return _smooth(halves, step, new_table(halves.shape[1]), centre, radius, out)


def integral(half, step, u):
    n = (1 + step * np.arange(len(half))).astype(np.longdouble)
    phase = np.multiply.outer(u, n)
    return (np.sin(phase) / n) @ half[:, 0] - (np.cos(phase) / n) @ half[:, 1]


def smooth_truth(halves, step, points):
    x, y, h = np.moveaxis(points.astype(np.longdouble), -1, 0)
    chords = [
        integral(half, step, middle + h) - integral(half, step, middle - h)
        for half, middle in zip(halves, (x, y), strict=True)
    ]
    return sum(chords) / (2 * h[..., None])


def worst_ratio(expand_at, truth, centre, radius, rng):
    """Checks the rounding bounds, and returns the largest remainder seen, over its bound."""
    out = np.zeros((8, 5, 3))
    expand_at(centre, radius, out)
    points = (centre + radius * CORNERS).astype(np.longdouble)
    remainder, value_error, _ = out[:, 4].T
    assert (np.linalg.norm(truth(points) - out[:, 0], axis=-1) <= value_error).all()
    offsets = radius * np.concatenate([0.999999 * CORNERS, rng.uniform(-1, 1, (8, 3))])
    missed = truth(points[:, None] + offsets) - out[:, None, 0] - offsets @ out[:, 1:4]
    return (np.linalg.norm(missed, axis=-1) / (remainder + value_error)[:, None]).max()


def random_cube(rng, length=2 * np.pi):
    radius = length * 10 ** rng.uniform(-4, -1.5)
    return np.array([*rng.uniform(0, 2 * length, 2), 2.01 * radius + length / 4 * rng.random() ** 3]), radius


@pytest.mark.parametrize("harmonic", [1, 3, 11, 41, 201])
def test_smooth_remainder_bounds(harmonic):
    rng, batch = np.random.default_rng(harmonic), draw(harmonic, 150 if harmonic < 100 else 40)
    ratios = [
        worst_ratio(
            partial(expand_smooth, halves, 2), partial(smooth_truth, halves, 2), *random_cube(rng), rng
        )
        for halves in batch.series
    ]
    assert max(ratios) <= 1
    assert max(ratios) > (0.9 if harmonic == 1 else 0.1), (
        "a bound this loose would pass whatever the code did"
    )


@pytest.mark.parametrize("harmonic", [1, 3, 21])
def test_smooth_third_derivative_bounds(harmonic):
    rng, tiny = np.random.default_rng(0), 1e-3
    for halves in draw(harmonic, 50).series:
        centre, _ = random_cube(rng)
        centre[2] += 0.01
        bound = expand_smooth(halves, 2, centre, 0.0, np.zeros((8, 5, 3)))
        axes = tiny * np.eye(3)
        stencil = (
            centre
            + np.multiply.outer([1, -1], axes)[:, None, :, None]
            + np.multiply.outer([1, 0, -1], axes)[None, :, None, :]
        )
        third = (
            np.einsum(
                "a,b,abjkv->jkv", [0.5, -0.5], [1, -2, 1], smooth_truth(halves, 2, stencil).astype(float)
            )
            / tiny**3
        )
        assert np.linalg.norm(third, axis=-1).sum(axis=1).max() <= bound * 1.001


@kernel
def _trimmed(halves, step, table, tail, centre, radius, out):
    equation = trimmed_equation(load_series(halves, step, table), tail)
    write_expansion(equation, centre, radius, out)
    return lane(cubic_remainder(equation.series, spread(centre[2]), radius), 0)


@njit
def expand_trimmed(halves, step, tail, centre, radius, out):
    return _trimmed(halves, step, new_table(halves.shape[1]), tail, centre, radius, out)


@pytest.mark.slow
@pytest.mark.parametrize("tail", [0.0, 1e-3])
@pytest.mark.parametrize(("family", "harmonic"), [*ODD_AND_GENERAL, ("odd_harmonic", 1001)])
def test_local_remainder_bounds(family, harmonic, tail):
    rng, batch = np.random.default_rng(harmonic), draw(harmonic, 150 if harmonic < 100 else 20, family=family)
    ratios = [
        worst_ratio(
            partial(expand_trimmed, halves, batch.step, tail),
            partial(smooth_truth, halves, batch.step),
            *random_cube(rng),
            rng,
        )
        for halves in batch.series
    ]
    assert 0.4 < max(ratios) <= 1


def test_the_slope_error_covers_the_tail():
    rng, out, tiny, ratios = np.random.default_rng(0), np.zeros((8, 5, 3)), np.longdouble(1e-7), []
    for halves in draw(41, 100).series:
        centre, _ = random_cube(rng)
        expand_trimmed(halves, 2, 1e-3, centre, 0.0, out)
        ahead, behind = (smooth_truth(halves, 2, centre + sign * tiny * np.eye(3)) for sign in (1, -1))
        ratios.append(
            np.linalg.norm((ahead - behind) / (2 * tiny) - out[0, 1:4], axis=-1).max() / out[0, 4, 2]
        )
    assert 0.5 < max(ratios) <= 1


@pytest.mark.parametrize("z", [0.1, 1, 3, 4, 6, 10, 40])
def test_the_cubic_remainder_of_one_harmonic(z):
    """A circle reaches the bound where z = nh is small or large."""
    n, radius, halves = 31, 1e-4, np.zeros((2, 16, 2, 3))
    halves[0, -1] = np.eye(3)[:2]
    centre = np.array([0.3, 0.0, z / n])
    bound = expand_trimmed(halves, 2, 0.0, centre, radius, np.zeros((8, 5, 3)))
    moves = radius * np.concatenate([CORNERS, np.random.default_rng(0).uniform(-1, 1, (100, 3))])
    values = smooth_truth(halves, 2, centre.astype(np.longdouble) + np.multiply.outer([2, 1, -1, -2], moves))
    cubic = np.tensordot([1, -2, 2, -1], values, 1) / 12
    assert (0.9 if z in (0.1, 40) else 0.5) < np.linalg.norm(cubic, axis=-1).max() / bound <= 1


@kernel
def _layer(halves, step, table, tail, blocks, h_low, layer, tables, left):
    equation = trimmed_equation(load_series(halves, step, table), tail)
    tiling = tiles.tile(equation.series, blocks, h_low, np.pi / 2)
    tiles.tabulate(equation.series, tiling, tables)
    slack, count = tiles.expand_layer(equation, tiling, layer, tables), 0
    for block in range(blocks):
        count += sift(equation.series, tiling, tables.patches, slack, block, left[count:])
    return slack, count


@njit
def sift_layer(halves, step, tail, blocks, h_low, layer):
    """The rows of patches, their slack, and the cubes that are left."""
    tables, left = tiles.new_tables(blocks), np.empty((128 * blocks**2, 2), np.int64)
    slack, count = _layer(halves, step, new_table(halves.shape[1]), tail, blocks, h_low, layer, tables, left)
    return tables.patches, slack, left[:count]


@pytest.mark.slow
@pytest.mark.parametrize("tail", [0.0, 1e-3])
@pytest.mark.parametrize(("family", "harmonic"), ODD_AND_GENERAL)
def test_a_layers_remainders_and_spreads(family, harmonic, tail):
    rng, batch, ratios = np.random.default_rng(harmonic), draw(harmonic, 40, family=family), []
    for halves in batch.series:
        blocks, h_low = int(2 ** rng.uniform(0, 8)), 10 ** rng.uniform(-4, -1)
        side = 2 * np.pi / batch.step / (8 * blocks)
        layer = rng.choice([0, rng.integers(np.ceil((np.pi / 2 - h_low) / side))])
        rows, slack, _ = sift_layer(halves, batch.step, tail, blocks, h_low, layer)
        patches = rows.reshape(2, blocks, -1, 8).transpose(0, 1, 3, 2).reshape(2, 8 * blocks, -1)
        for i, j in [(0, 8 * blocks - 1), (8 * blocks - 1, 0), *rng.integers(8 * blocks, size=(6, 2))]:
            a, b = patches[0, i], patches[1, j]
            both, d_x = a + b, slice(tiles.D_X, tiles.D_H)
            slopes = np.array([a[d_x], b[d_x], both[tiles.D_H : tiles.QUADRATIC]])
            offsets = side / 2 * np.concatenate([CORNERS, rng.uniform(-1, 1, (8, 3))])
            centre = np.array([i * side, j * side, h_low + (layer + 0.5) * side], np.longdouble)
            moved = smooth_truth(halves, batch.step, centre + offsets) - both[: tiles.D_X]
            missed = np.linalg.norm([moved, moved - offsets @ slopes], axis=-1).max(axis=1)
            ratios.append(missed / (both[[tiles.SPREAD, tiles.QUADRATIC]] + slack))
    worst = np.max(ratios, axis=0)
    assert worst.min() > 0.5 and worst.max() <= 1


@pytest.mark.parametrize(("family", "harmonic"), [*ODD_AND_GENERAL[1:4], *ODD_AND_GENERAL[-2:]])
@pytest.mark.parametrize("blocks", [1, 3, 8, 21])
def test_the_sieve_leaves_the_cube_of_every_root(family, harmonic, blocks):
    batch, h_low, tried = draw(harmonic, 600 // harmonic, family=family), 0.01, 0
    cells = 8 * blocks
    side = 2 * np.pi / batch.step / cells
    for halves in batch.series:
        for x, y, h in exact_roots(halves, batch.step, h_low, 0.0, np.inf)[0][:60, :3]:
            if h_low < h < np.pi / 2:
                turns, i = divmod(round(x / side), cells)
                j = (round(y / side) - turns * cells) % (batch.step * cells)
                left = sift_layer(halves, batch.step, 1e-4, blocks, h_low, int((h - h_low) / side))[2]
                assert (left == [i, j]).all(axis=1).any()
                tried += 1
    assert tried > 30


@kernel
def _kinked(halves, table, arcs_a, arcs_b, arcs, twins, centre, radius, out):
    equation = kinked_equation(load_series(halves, 1, table), arcs_a, arcs_b, 3.0, arcs, twins)
    return write_expansion(equation, centre, radius, out)


@njit
def expand_kinked(halves, arcs_a, arcs_b, centre, radius, out):
    arcs = np.empty((6 * max(len(arcs_a), len(arcs_b)), 8))
    twins = Twins((np.empty((0, 2)), np.empty((0, 2))), 0.0)
    return _kinked(halves, new_table(halves.shape[1]), arcs_a, arcs_b, arcs, twins, centre, radius, out)


def kinked_truth(halves, arcs_a, arcs_b, points):
    x, y, h = np.moveaxis(points.astype(np.longdouble), -1, 0)
    total = 0
    for half, arcs, middle in zip(halves, (arcs_a, arcs_b), (x, y), strict=True):
        for sign in (1, -1):
            periods, rest = np.divmod(middle + sign * h, 3)
            for (start, size), begins in zip(
                arcs.astype(np.longdouble), np.cumsum([0, *arcs[:-1, 1]]), strict=True
            ):
                whole = integral(half, 1, start + size) - integral(half, 1, start)
                total += (
                    sign
                    / 2
                    * (
                        integral(half, 1, start + np.clip(rest - begins, 0, size))
                        + periods[..., None] * whole
                    )
                )
    return total


@pytest.mark.slow
@pytest.mark.parametrize("harmonic", [2, 11, 41])
def test_kinked_remainder_bounds(harmonic):
    rng, ratios = np.random.default_rng(harmonic), []
    for halves in draw(harmonic, 150, family="general").series:
        arcs = [
            np.column_stack([rng.uniform(0, 6, k), 3 * rng.dirichlet(np.ones(k))])
            for k in rng.integers(1, 6, 2)
        ]
        centre, radius = random_cube(rng, 3)
        if rng.random() < 0.5:
            centre[0] = arcs[0][0, 1] + centre[2] + radius * rng.normal()  # an end on a kink
        ratios.append(
            worst_ratio(
                partial(expand_kinked, halves, *arcs),
                partial(kinked_truth, halves, *arcs),
                centre,
                radius,
                rng,
            )
        )
    assert 0.5 < max(ratios) <= 1


@kernel
def _cusps(halves, drift, table, centre, radius, out):
    return write_expansion(cusp_equation(load_series(halves, 1, table), drift), centre, radius, out)


@njit
def expand_cusps(halves, drift, centre, radius, out):
    return _cusps(halves, drift, new_table(halves.shape[1]), centre, radius, out)


def cusp_truth(halves, drift, points):
    n = np.arange(1, halves.shape[1] + 1)
    phases = np.multiply.outer(np.moveaxis(points.astype(np.longdouble), -1, 0)[:2], n)
    a, b = (
        np.cos(phase) @ half[:, 0] + np.sin(phase) @ half[:, 1]
        for half, phase in zip(halves, phases, strict=True)
    )
    return a + drift + (1 + points[..., 2:]) * (b - drift)


@pytest.mark.parametrize("harmonic", [2, 11, 41])
def test_cusp_remainder_bounds(harmonic):
    rng, batch, ratios = np.random.default_rng(harmonic), draw(harmonic, 150, family="general"), []
    for loop in zip(batch.series, batch.drift, strict=True):
        centre, radius = random_cube(rng)
        centre[2] = 2 * radius
        ratios.append(
            worst_ratio(partial(expand_cusps, *loop), partial(cusp_truth, *loop), centre, radius, rng)
        )
    assert 0.5 < max(ratios) <= 1


@njit
def one_cos_sin(angle):
    cos, sin = cos_sin(spread(angle))
    return lane(cos, 3), lane(sin, 3)


def test_cos_sin():
    angles = np.random.default_rng(0).uniform(-60, 60, 20_000)
    values, exact = np.array([one_cos_sin(angle) for angle in angles]), angles.astype(np.longdouble)
    assert np.abs(values - np.column_stack([np.cos(exact), np.sin(exact)])).max() < 3e-16
    assert one_cos_sin(1e-20)[1] == 1e-20


@njit
def one_rough_cos_sin(angle):
    cos, sin = rough_cos_sin(spread(angle))
    return lane(cos, 3) + 1j * lane(sin, 3)


@njit
def one_turn(turns):
    cos, sin = cos_sin_of_turns(spread(turns))
    return lane(cos, 3) + 1j * lane(sin, 3)


def test_cos_sin_of_turns():
    assert max(abs(one_turn(x) - np.exp(2j * np.pi * x)) for x in np.linspace(-20, 20, 4001)) < 2e-12
    assert one_turn(1e-20).imag == pytest.approx(2e-20 * np.pi, rel=1e-15, abs=0)


def test_rough_cos_sin():
    assert max(abs(one_rough_cos_sin(x) - np.exp(1j * x)) for x in np.linspace(-20, 20, 5000)) < 1e-6
