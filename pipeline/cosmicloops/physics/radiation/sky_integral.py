"""Monte Carlo integration over the sky, on an adaptive mesh that is finest where the beams are.

The mesh consists of square cells on the faces of a cube, which are projected onto the sky. A cell's *side* is
measured on the cube, and its *size* is the angle that it spans on the sky. Its *scale* is the angle over
which the integrand changes appreciably in that cell.

In one *round*, the mesh is refined, and then each cell is sampled at two random directions and at their
reflections in the cell's centre. Each such antithetic pair cancels the linear variation across the cell. The
mesh is chosen from separate pilot samples that are then discarded, so the estimate is unbiased.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosmicloops.families.stream import to_uniforms

_FIRST_CELLS_PER_EDGE = 6  # The first mesh has this many cells along each edge of the cube.
_FACES = 6
_SAMPLES_PER_CELL = 4  # In each round, a cell gets two pairs of directions.
_CHILDREN = 4  # A cell is split into this many smaller cells.
_MAX_CELLS = 1_000_000
# One unit of work is the cost of eight harmonics on one stretch of string. This limit allows about half a
# minute.
_MAX_WORK = 1.5e9
# A cell's predicted relative error has two parts, which are added in quadrature: `Samples.noise`, and this
# factor times (size / scale)².
_CURVATURE_ERROR = 0.06
_PEAK_RATIO = 2.0  # A cell may hold a peak if it is more than this many times as wide as its scale.
# A cusp sends its highest harmonics into a narrow core, which holds little of the total power. The samples of
# a wide cell usually miss the core. To resolve cores, a cell is split until its size is at most `_CORE_WIDTH`
# times its scale, or its side is at most `_CORE_SIDE`.
_CORE_WIDTH = 1.5
_CORE_SIDE = 0.008
# The cells that are split in one step of refinement hold at most about this share of the predicted variance.
_MAX_SPLIT_SHARE = 0.7
_TARGET_SHARE = 0.8  # The mesh is refined until its predicted error is this share of the allowed error.
# The first round of sampling aims at a relative error no smaller than this, because that round serves to show
# how reliable the predicted errors are.
_FIRST_RTOL = 0.008
# After a round that exceeds the allowed error, the target is tightened by the factor of the excess, but by no
# more than this.
_MAX_TIGHTENING = 3.0
# A further round is run only if the work that is left would pay for this many times the last round's cells.
_MIN_GROWTH = 1.2
# A reported error is this many standard errors. Beams give the samples a heavy tail, so 95% coverage needs
# more than the usual 2.
_SIGMAS = 2.7


class Samples(NamedTuple):
    """The result of evaluating an integrand at several directions."""

    values: np.ndarray  # indexed by [direction, quantity]
    scales: np.ndarray  # the angle over which the values change, at each direction
    noise: float  # the relative error to expect of a cell that is far smaller than its scale
    extras: np.ndarray  # other sums over the directions, which need no error estimate
    work: int  # the cost of the evaluation, in the units of `_MAX_WORK`


class Integral(NamedTuple):
    """The integral of each quantity, its error at 95% confidence, and the integrated `Samples.extras`."""

    values: np.ndarray
    errors: np.ndarray
    extras: np.ndarray


class _Mesh(NamedTuple):
    """Square cells on the faces of the cube [−1, 1]³, with rough estimates of their integrals and errors.

    A cell is given by the number of its face, the two coordinates of its lower corner on that face, and the
    length of its side.
    """

    faces: np.ndarray
    corners: np.ndarray
    sides: np.ndarray
    contributions: np.ndarray  # the rough integrals, indexed by [cell, quantity]
    predicted_errors: np.ndarray  # indexed like `contributions`
    relative_sizes: np.ndarray  # each cell's angular size divided by its scale


class SkyIntegrator:
    """An integrator for several quantities over the sky.

    `integrand` takes an array of directions, two uniform random numbers for each direction, and the solid
    angle that each direction represents. `allowed_errors` takes the current values of the integrals, and
    returns the error that is allowed in each.

    Set `has_hidden_beams` if a beam may be too narrow for a coarse mesh to detect. Every cell is then made as
    small as its scale. Set `resolve_cores` to resolve the centre of each beam, however loose the tolerance
    is. Set `is_even` if the integrand is the same at −k as at k, so that only half of the sky need be
    sampled. `patience` multiplies the limit on the work.
    """

    def __init__(
        self,
        integrand: Callable[[np.ndarray, np.ndarray, np.ndarray], Samples],
        allowed_errors: Callable[[np.ndarray], np.ndarray],
        *,
        has_hidden_beams: bool = False,
        resolve_cores: bool = False,
        patience: float = 1.0,
        is_even: bool = False,
    ) -> None:
        self._integrand = integrand
        self._allowed_errors = allowed_errors
        self._has_hidden_beams = has_hidden_beams
        self._resolve_cores = resolve_cores
        self._max_work = patience * _MAX_WORK
        self._symmetry_factor = 2 if is_even else 1  # the number of directions that each sample stands for
        self._stream = np.random.PCG64(0)
        self._work = 0
        self._sample_count = 0

    def integrate(self) -> Integral:
        """Return the integrals, after enough rounds of refining and sampling to reach the allowed errors.

        If the work reaches its limit first, the errors that are returned are larger than allowed.
        """
        mesh = self._first_mesh()
        rough_values = mesh.contributions.sum(axis=0)
        # `target` is the predicted error that the mesh should reach, as a multiple of the allowed error.
        first_round_errors = _FIRST_RTOL * np.abs(rough_values)
        first_target = float((first_round_errors / self._allowed_errors(rough_values)).max())
        target = _TARGET_SHARE * max(1.0, first_target)
        total_weight = 0.0
        sums = np.zeros(())
        variances = np.zeros(())
        extras = np.zeros(())
        while True:
            mesh = self._refined(mesh, target)
            samples, first_pair, second_pair = self._sample_pairs(mesh)
            # The rounds are averaged with weights that depend only on their numbers of cells. Weighting by
            # the estimated error would favour a round that missed a beam.
            round_weight = float(len(mesh.faces)) ** 2
            total_weight = total_weight + round_weight
            extras = extras + round_weight * samples.extras / _SAMPLES_PER_CELL
            sums = sums + round_weight * (first_pair + second_pair).sum(axis=0)
            # The two pairs are independent, so their difference estimates the error of their sum.
            differences = np.abs(first_pair - second_pair)
            # If a cell holds a peak, its samples may all miss the peak and so agree with each other. Such a
            # cell is therefore given at least its predicted error.
            may_hold_peak = mesh.relative_sizes > _PEAK_RATIO
            cell_errors = np.maximum(differences, mesh.predicted_errors * may_hold_peak[:, None])
            variances = variances + round_weight**2 * (cell_errors**2).sum(axis=0)
            integral = Integral(
                values=sums / total_weight,
                errors=_SIGMAS * np.sqrt(variances) / total_weight,
                extras=extras / total_weight,
            )
            is_unresolved = mesh.relative_sizes > 1
            # A cell that is larger than its scale could hide a beam, so report an error of at least 100%.
            if self._has_hidden_beams and is_unresolved.any():
                return integral._replace(errors=np.maximum(integral.errors, np.abs(integral.values)))
            excess = float((integral.errors / self._allowed_errors(integral.values)).max())
            if not excess > 1:  # This test also ends the rounds if `excess` is NaN.
                return integral
            if self._affordable_cells() < _MIN_GROWTH * len(mesh.faces):
                # There is no budget for another round. Unresolved peaks all bias the result in the same
                # direction, so their errors add linearly.
                bias = _SIGMAS * mesh.predicted_errors[is_unresolved].sum(axis=0)
                return integral._replace(errors=integral.errors + bias)
            # Raise any prediction that the samples show to be too low, and tighten the next round's target.
            mesh = mesh._replace(predicted_errors=np.maximum(mesh.predicted_errors, differences / 2))
            _, predicted = self._predict_errors(mesh)
            target = predicted * _TARGET_SHARE / min(excess, _MAX_TIGHTENING)

    def _first_mesh(self) -> _Mesh:
        """Return a uniform mesh. For an even integrand, it covers only one of each pair of opposite faces."""
        every_cell = np.indices((_FACES, _FIRST_CELLS_PER_EDGE, _FIRST_CELLS_PER_EDGE))
        # Opposite faces have consecutive numbers, so a step of 2 takes one face of each pair.
        cells = every_cell[:, :: self._symmetry_factor]
        faces, rows, columns = cells.reshape(3, -1)
        side = 2 / _FIRST_CELLS_PER_EDGE
        corners = np.column_stack([rows, columns]) * side - 1
        return self._pilot_mesh(faces, corners, np.full(len(faces), side))

    def _sample_pairs(self, mesh: _Mesh) -> tuple[Samples, np.ndarray, np.ndarray]:
        """Sample two antithetic pairs of directions in each cell.

        Return the samples, the first pair's contribution to each cell's integrals, and the second pair's
        contribution.
        """
        count = len(mesh.faces)
        places = self._uniforms(2 * count)
        faces = np.concatenate([mesh.faces] * _SAMPLES_PER_CELL)
        corners = np.concatenate([mesh.corners] * _SAMPLES_PER_CELL)
        sides = np.concatenate([mesh.sides] * _SAMPLES_PER_CELL)
        samples, areas = self._sample(faces, corners, sides, np.concatenate([places, 1 - places]))
        contributions = samples.values * areas[:, None] / _SAMPLES_PER_CELL
        # The axes are [direction or its reflection, pair, cell, quantity].
        first_pair, second_pair = contributions.reshape(2, 2, count, -1).sum(axis=0)
        return samples, first_pair, second_pair

    def _affordable_cells(self) -> float:
        """Return the greatest number of cells that the next round may have, given the work that is left."""
        work_per_cell = _SAMPLES_PER_CELL * self._work / self._sample_count
        return min(_MAX_CELLS, (self._max_work - self._work) / work_per_cell)

    def _predict_errors(self, mesh: _Mesh) -> tuple[np.ndarray, float]:
        """Return the predicted error of each cell and of the whole mesh, relative to the allowed error.

        Each error is the largest over the quantities that are being integrated.
        """
        error_ratios = _SIGMAS * mesh.predicted_errors / self._allowed_errors(mesh.contributions.sum(axis=0))
        total = np.sqrt((error_ratios**2).sum(axis=0).max())
        return error_ratios.max(axis=1), float(total)

    def _refined(self, mesh: _Mesh, target: float) -> _Mesh:
        """Return the mesh, refined until its predicted error meets `target` or the budget runs out."""
        while True:
            error_ratios, total = self._predict_errors(mesh)
            # Whatever their errors, split the cells that could hide a beam or a core, if that was asked for.
            chosen = (mesh.relative_sizes > 1) & self._has_hidden_beams
            chosen |= (mesh.relative_sizes > _CORE_WIDTH) & (mesh.sides > _CORE_SIDE) & self._resolve_cores
            if total > target:
                # Also split the cells with the largest errors, taking enough of them to bring the total down
                # to about the target. Splitting removes only part of a cell's variance, so the cells that are
                # chosen must hold somewhat more than the share that has to go.
                squares = np.sort(error_ratios)[::-1] ** 2
                share_to_remove = 1 - (target / total) ** 2
                share = min(_MAX_SPLIT_SHARE, 1.4 * share_to_remove + 0.05)
                last_chosen = np.searchsorted(np.cumsum(squares), share * squares.sum())
                chosen |= error_ratios**2 >= squares[last_chosen]
            if not chosen.any() or len(error_ratios) + _CHILDREN * chosen.sum() > self._affordable_cells():
                return mesh
            sides = np.repeat(mesh.sides[chosen] / 2, _CHILDREN)
            # Each child's corner is offset from its parent's by 0 or 1 of the child's sides along each axis.
            offsets = np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (chosen.sum(), 1)) * sides[:, None]
            corners = np.repeat(mesh.corners[chosen], _CHILDREN, axis=0) + offsets
            children = self._pilot_mesh(np.repeat(mesh.faces[chosen], _CHILDREN), corners, sides)
            fields = [np.concatenate([old[~chosen], new]) for old, new in zip(mesh, children, strict=True)]
            mesh = _Mesh(*fields)

    def _pilot_mesh(self, faces: np.ndarray, corners: np.ndarray, sides: np.ndarray) -> _Mesh:
        """Return a mesh of these cells, with integrals and errors estimated from one pilot sample each."""
        # The sample is slightly off-centre, because a cusp of a symmetric loop may point exactly at the
        # centre of a cell, and would give an unrepresentative value.
        places = 0.4 + 0.2 * self._uniforms(len(faces))
        samples, areas = self._sample(faces, corners, sides, places)
        contributions = samples.values * areas[:, None]
        relative_sizes = np.sqrt(areas / self._symmetry_factor) / samples.scales
        curvature_errors = np.minimum(_CURVATURE_ERROR * relative_sizes**2, 1)
        relative_errors = np.hypot(samples.noise, curvature_errors)
        predicted_errors = np.abs(contributions) * relative_errors[:, None]
        return _Mesh(faces, corners, sides, contributions, predicted_errors, relative_sizes)

    def _sample(
        self, faces: np.ndarray, corners: np.ndarray, sides: np.ndarray, places: np.ndarray
    ) -> tuple[Samples, np.ndarray]:
        """Return the integrand at one direction in each cell, and the solid angle that each represents.

        `places` gives the position within each cell, as two numbers from 0 to 1.
        """
        # Even-numbered faces lie at +1 on the first axis, and odd-numbered faces at −1. The axes are then
        # permuted cyclically, by a different amount for each pair of opposite faces.
        points = np.column_stack([1 - 2.0 * (faces % 2), corners + places * sides[:, None]])
        distances = np.sqrt(np.einsum("ij,ij->i", points, points))
        axis_order = (np.arange(3) + faces[:, None] // 2) % 3
        permuted = np.take_along_axis(points, axis_order, axis=1)
        # A small patch of a face covers the solid angle area × cos θ / distance², and cos θ = 1 / distance.
        areas = self._symmetry_factor * sides**2 / distances**3
        samples = self._integrand(permuted / distances[:, None], self._uniforms(len(faces)), areas)
        self._work += samples.work
        self._sample_count += len(faces)
        return samples, areas

    def _uniforms(self, count: int) -> np.ndarray:
        """Return `count` pairs of random numbers, each uniform from 0 to 1."""
        return to_uniforms(self._stream.random_raw(2 * count)).reshape(count, 2)
