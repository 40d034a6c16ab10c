"""Integrating over the sky, on a mesh that follows the beams.

Each cell is sampled at two random directions, and at their mirror images about its centre, which cancel any
slope. The mesh is chosen from other samples that are then thrown away, so the estimate is unbiased. A cell's
*scale* is the angle over which the integrand changes there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosmicloops.families.stream import to_uniforms

_FIRST_SIDE = 6  # cells along each face of a cube
_MOST_CELLS = 1_000_000
# One unit of work is eight harmonics on one stretch of string. This much takes about half a minute.
_MOST_WORK = 1.5e9
# A cell's relative error is foreseen from two parts: its noise, and this factor times (size / scale)².
_BEND = 0.06
_PEAKED = 2.0  # A cell may hold a peak if it is more than this many times as wide as its scale.
# A cusp sends its highest harmonics into a core that matters little to the total. Samples of a wide cell
# mostly miss the core, so a cell is split until it is down to `_CORE_WIDTH` scales or to `_CORE_SIDE`.
_CORE_WIDTH = 1.5
_CORE_SIDE = 0.008
_MOST_SPLIT = 0.7  # The cells that are split at once hold at most about this share of the foreseen variance.
_AIM = 0.8  # The mesh aims at this share of the allowed error.
# The first round aims at no smaller a relative error than this. It shows how good the foreseen errors are.
_FIRST_RTOL = 0.008
_MOST_TIGHTENING = 3.0  # After a round that misses the allowed error, the aim falls by at most this factor.
# A stated error is this many standard errors. Beams give the samples a long tail, so 95% needs more than 2.
_SIGMAS = 2.7


class Samples(NamedTuple):
    """What an integrand gives for some directions."""

    values: np.ndarray  # indexed by [direction, quantity]
    scales: np.ndarray  # the angle over which the values change, at each direction
    noise: float  # the relative error to expect of a cell that is far smaller than its scale
    extras: np.ndarray  # further sums over the directions, for which no error is needed
    work: int


class Integral(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    extras: np.ndarray


class _Mesh(NamedTuple):
    """Squares on the faces of the cube [−1, 1]³, each with a guess at its integrals and at their errors."""

    faces: np.ndarray
    corners: np.ndarray
    sides: np.ndarray
    parts: np.ndarray  # the guessed integrals, indexed by [cell, quantity]
    doubts: np.ndarray  # the foreseen errors of those integrals
    widths: np.ndarray  # each cell's angular size over its scale


class Sky:
    """An integral of several quantities over the sky.

    `integrand` takes directions, two uniform random numbers for each, and their solid angles. `allowed` takes
    the values of the integrals, and returns the errors that they may have.

    Set `hidden_beams` if a beam may have no wings by which to find it. Every cell is then made as small as
    its scale. Set `cores` to resolve the middle of each beam, however loose the tolerance is. Set `even` if
    the integrand is the same at −k as at k, so that half of the sky stands for all of it. `patience`
    multiplies the limit on the work.
    """

    def __init__(
        self,
        integrand: Callable[[np.ndarray, np.ndarray, np.ndarray], Samples],
        allowed: Callable[[np.ndarray], np.ndarray],
        *,
        hidden_beams: bool = False,
        cores: bool = False,
        patience: float = 1.0,
        even: bool = False,
    ) -> None:
        self._integrand = integrand
        self._allowed = allowed
        self._hidden_beams = hidden_beams
        self._cores = cores
        self._most_work = patience * _MOST_WORK
        self._copies = 2 if even else 1
        self._stream = np.random.PCG64(0)
        self._work = 0
        self._count = 0

    def integrate(self) -> Integral:
        """Return the integrals, after refining and sampling until their errors are small enough.

        If the work reaches its limit first, the errors are larger than allowed.
        """
        mesh = self._first_mesh()
        guess = mesh.parts.sum(axis=0)
        # The aim is the foreseen error that the mesh should reach, as a multiple of the allowed error.
        first_aim = float((_FIRST_RTOL * np.abs(guess) / self._allowed(guess)).max())
        aim = _AIM * max(1.0, first_aim)
        weight = 0.0
        sums = np.zeros(())
        variances = np.zeros(())
        extras = np.zeros(())
        while True:
            mesh = self._refined(mesh, aim)
            samples, first, second = self._sample_pairs(mesh)
            # A round's weight comes from its number of cells. A weight from its error would favour a round
            # that missed a beam.
            share = float(len(mesh.faces)) ** 2
            weight = weight + share
            extras = extras + share * samples.extras / 4
            sums = sums + share * (first + second).sum(axis=0)
            # The samples of a cell that holds a peak may agree, and all be low.
            may_hold_peak = mesh.widths > _PEAKED
            doubts = np.maximum(np.abs(first - second), mesh.doubts * may_hold_peak[:, None])
            variances = variances + share**2 * (doubts**2).sum(axis=0)
            found = Integral(sums / weight, _SIGMAS * np.sqrt(variances) / weight, extras / weight)
            is_unresolved = mesh.widths > 1
            if self._hidden_beams and is_unresolved.any():
                return found._replace(errors=np.maximum(found.errors, np.abs(found.values)))
            excess = float((found.errors / self._allowed(found.values)).max())
            if not excess > 1:
                return found
            if self._room() < 1.2 * len(mesh.faces):
                # Peaks that are left unresolved all err the same way, so their errors add linearly.
                bias = _SIGMAS * mesh.doubts[is_unresolved].sum(axis=0)
                return found._replace(errors=found.errors + bias)
            mesh = mesh._replace(doubts=np.maximum(mesh.doubts, np.abs(first - second) / 2))
            _, foreseen = self._foreseen(mesh)
            aim = foreseen * _AIM / min(excess, _MOST_TIGHTENING)

    def _first_mesh(self) -> _Mesh:
        """Return a uniform mesh. For an even integrand, it covers only one of each two opposite faces."""
        cells = np.indices((6, _FIRST_SIDE, _FIRST_SIDE))[:, :: self._copies]
        faces, rows, columns = cells.reshape(3, -1)
        side = 2 / _FIRST_SIDE
        corners = np.column_stack([rows, columns]) * side - 1
        return self._surveyed(faces, corners, np.full(len(faces), side))

    def _sample_pairs(self, mesh: _Mesh) -> tuple[Samples, np.ndarray, np.ndarray]:
        """Sample two mirrored pairs of directions in each cell.

        Return the samples, and then what the first and the second pair add to each cell's integrals.
        """
        count = len(mesh.faces)
        places = self._uniforms(2 * count)
        faces = np.concatenate([mesh.faces] * 4)
        corners = np.concatenate([mesh.corners] * 4)
        sides = np.concatenate([mesh.sides] * 4)
        samples, areas = self._sample(faces, corners, sides, np.concatenate([places, 1 - places]))
        parts = samples.values * areas[:, None] / 4
        # The axes are [direction or its image, pair, cell, quantity].
        first, second = parts.reshape(2, 2, count, -1).sum(axis=0)
        return samples, first, second

    def _room(self) -> float:
        """Return how many cells there is still time to sample."""
        work_per_cell = 4 * self._work / self._count
        return min(_MOST_CELLS, (self._most_work - self._work) / work_per_cell)

    def _foreseen(self, mesh: _Mesh) -> tuple[np.ndarray, float]:
        """Return the foreseen error of each cell and of the whole mesh, as multiples of the allowed error.

        Each is given for the quantity in which it is worst.
        """
        needs = _SIGMAS * mesh.doubts / self._allowed(mesh.parts.sum(axis=0))
        total = np.sqrt((needs**2).sum(axis=0).max())
        return needs.max(axis=1), float(total)

    def _refined(self, mesh: _Mesh, aim: float) -> _Mesh:
        """Return the mesh with its cells split until it meets the aim, or until there is no time for more."""
        while True:
            needs, total = self._foreseen(mesh)
            chosen = (mesh.widths > 1) & self._hidden_beams
            chosen |= (mesh.widths > _CORE_WIDTH) & (mesh.sides > _CORE_SIDE) & self._cores
            if total > aim:
                # Choose the cells with the largest errors, as many as should bring the total down to the aim.
                squares = np.sort(needs)[::-1] ** 2
                share = min(_MOST_SPLIT, 1.4 * (1 - (aim / total) ** 2) + 0.05)
                last_chosen = np.searchsorted(np.cumsum(squares), share * squares.sum())
                chosen |= needs**2 >= squares[last_chosen]
            if not chosen.any() or len(needs) + 4 * chosen.sum() > self._room():
                return mesh
            sides = np.repeat(mesh.sides[chosen] / 2, 4)
            steps = np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (chosen.sum(), 1)) * sides[:, None]
            corners = np.repeat(mesh.corners[chosen], 4, axis=0) + steps
            children = self._surveyed(np.repeat(mesh.faces[chosen], 4), corners, sides)
            fields = [np.concatenate([old[~chosen], new]) for old, new in zip(mesh, children, strict=True)]
            mesh = _Mesh(*fields)

    def _surveyed(self, faces: np.ndarray, corners: np.ndarray, sides: np.ndarray) -> _Mesh:
        """Return a mesh of these cells, with their integrals and errors guessed from one sample in each."""
        # The sample is off-centre, so that no cell of a symmetric loop is judged by a cusp's own direction.
        samples, areas = self._sample(faces, corners, sides, 0.4 + 0.2 * self._uniforms(len(faces)))
        parts = samples.values * areas[:, None]
        widths = np.sqrt(areas / self._copies) / samples.scales
        relative_errors = np.hypot(samples.noise, np.minimum(_BEND * widths**2, 1))
        doubts = np.abs(parts) * relative_errors[:, None]
        return _Mesh(faces, corners, sides, parts, doubts, widths)

    def _sample(
        self, faces: np.ndarray, corners: np.ndarray, sides: np.ndarray, places: np.ndarray
    ) -> tuple[Samples, np.ndarray]:
        """Return the integrand at one direction in each cell, and the solid angle that each stands for.

        `places` gives the position within each cell, as two numbers from 0 to 1.
        """
        # Even faces lie at +1 and odd faces at −1. The axes are then cycled for each pair of faces.
        points = np.column_stack([1 - 2.0 * (faces % 2), corners + places * sides[:, None]])
        distances = np.sqrt(np.einsum("ij,ij->i", points, points))
        turned = np.take_along_axis(points, (np.arange(3) + faces[:, None] // 2) % 3, axis=1)
        areas = self._copies * sides**2 / distances**3
        samples = self._integrand(turned / distances[:, None], self._uniforms(len(faces)), areas)
        self._work += samples.work
        self._count += len(faces)
        return samples, areas

    def _uniforms(self, count: int) -> np.ndarray:
        return to_uniforms(self._stream.random_raw(2 * count)).reshape(count, 2)
