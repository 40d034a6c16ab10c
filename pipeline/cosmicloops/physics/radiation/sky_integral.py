"""Integrating over the sky, on a mesh that follows the beams.

Each cell has two random directions and their mirror images about its centre, which cancel any slope. The
mesh comes from samples that are then thrown away, so the estimate is unbiased.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosmicloops.families.stream import to_uniforms

_FIRST_SIDE = 6  # cells along each face of a cube
_MOST_CELLS = 1_000_000
_MOST_WORK = 1.5e9  # in stretches of string times eight harmonics: about half a minute
_BEND = 0.06  # a cell's relative error is foreseen from its noise, and this times (its size / its scale)²
_PEAKED = 2.0  # the size over the scale from which a cell may hold a peak
# A cusp sends its highest harmonics into a core that matters little to the total. Samples of a wide cell
# mostly miss it, so cells are split until they are this many times their scale, or have this side.
_CORE_WIDTH = 1.5
_CORE_SIDE = 0.008
_MOST_SPLIT = 0.7  # the share of the foreseen variance whose cells are split at once
_AIM = 0.8  # of the allowed error
_FIRST_RTOL = 0.008  # the first round aims no lower, and shows how far the foreseen errors are out
_MOST_TIGHTENING = 3.0  # of that aim, after a round that missed it
_SIGMAS = 2.7  # in a stated error. Beams give the samples a long tail, so 95% needs more than 2.


class Samples(NamedTuple):
    values: np.ndarray  # by direction and quantity
    scales: np.ndarray  # the angle over which they change
    noise: float  # the relative error to expect of a cell that is far smaller than that
    extras: np.ndarray  # sums that need no error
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
    parts: np.ndarray
    doubts: np.ndarray
    widths: np.ndarray  # in units of the scale


class Sky:
    """`integrand` takes directions, two uniforms for each, and their solid angles.

    `allowed` gives the errors that some values may have. With `hidden_beams`, a beam has no wings to find
    it by, so every cell is made as small as its scale. With `cores`, the middle of each beam is resolved
    however loose the tolerance is. `patience` scales the bound on work. An `even`
    integrand is the same at −k as at k, so half of the sky stands for all.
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
        self._copies = 1 + even
        self._stream = np.random.PCG64(0)
        self._work = 0
        self._count = 0

    def integrate(self) -> Integral:
        """Until the errors are allowed, or the work reaches its bound."""
        faces, *squares = np.indices((6, _FIRST_SIDE, _FIRST_SIDE))[:, :: self._copies].reshape(3, -1)
        side = 2 / _FIRST_SIDE
        mesh = self._surveyed(faces, np.column_stack(squares) * side - 1, np.full(len(faces), side))
        guess = mesh.parts.sum(axis=0)
        aim = _AIM * max(1.0, float((_FIRST_RTOL * np.abs(guess) / self._allowed(guess)).max()))
        weight = 0.0
        sums = np.zeros(())
        variances = np.zeros(())
        extras = np.zeros(())
        while True:
            mesh = self._refined(mesh, aim)
            places = self._uniforms(2 * len(mesh.faces))
            faces, corners, sides = (np.concatenate([each] * 4) for each in mesh[:3])
            samples, areas = self._sample(faces, corners, sides, np.concatenate([places, 1 - places]))
            first, second = (
                (samples.values * areas[:, None] / 4).reshape(2, 2, len(mesh.faces), -1).sum(axis=0)
            )
            # A weight from the error would favour a round that missed a beam.
            share = float(len(mesh.faces)) ** 2
            weight = weight + share
            extras = extras + share * samples.extras / 4
            sums = sums + share * (first + second).sum(axis=0)
            # The samples of a cell that holds a peak may agree, and all be low.
            doubts = np.maximum(np.abs(first - second), mesh.doubts * (mesh.widths > _PEAKED)[:, None])
            variances = variances + share**2 * (doubts**2).sum(axis=0)
            found = Integral(sums / weight, _SIGMAS * np.sqrt(variances) / weight, extras / weight)
            if self._hidden_beams and (mesh.widths > 1).any():
                return found._replace(errors=np.maximum(found.errors, np.abs(found.values)))
            excess = float((found.errors / self._allowed(found.values)).max())
            if not excess > 1:
                return found
            if self._room() < 1.2 * len(mesh.faces):  # peaks that are left unresolved all err the same way
                return found._replace(
                    errors=found.errors + _SIGMAS * mesh.doubts[mesh.widths > 1].sum(axis=0)
                )
            mesh = mesh._replace(doubts=np.maximum(mesh.doubts, np.abs(first - second) / 2))
            aim = self._foreseen(mesh)[1] * _AIM / min(excess, _MOST_TIGHTENING)

    def _room(self) -> float:
        """The cells that there is still time to sample."""
        return min(_MOST_CELLS, (self._most_work - self._work) / (4 * self._work / self._count))

    def _foreseen(self, mesh: _Mesh) -> tuple[np.ndarray, float]:
        """Each cell's error and the total, against what is allowed."""
        needs = _SIGMAS * mesh.doubts / self._allowed(mesh.parts.sum(axis=0))
        return needs.max(axis=1), float(np.sqrt((needs**2).sum(axis=0).max()))

    def _refined(self, mesh: _Mesh, aim: float) -> _Mesh:
        while True:
            needs, total = self._foreseen(mesh)
            chosen = (mesh.widths > 1) & self._hidden_beams
            chosen |= (mesh.widths > _CORE_WIDTH) & (mesh.sides > _CORE_SIDE) & self._cores
            if total > aim:
                # The neediest cells, as many as should bring the total down to the aim.
                squares = np.sort(needs)[::-1] ** 2
                share = min(_MOST_SPLIT, 1.4 * (1 - (aim / total) ** 2) + 0.05)
                chosen |= needs**2 >= squares[np.searchsorted(np.cumsum(squares), share * squares.sum())]
            if not chosen.any() or len(needs) + 4 * chosen.sum() > self._room():
                return mesh
            sides = np.repeat(mesh.sides[chosen] / 2, 4)
            steps = np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (chosen.sum(), 1)) * sides[:, None]
            corners = np.repeat(mesh.corners[chosen], 4, axis=0) + steps
            children = self._surveyed(np.repeat(mesh.faces[chosen], 4), corners, sides)
            mesh = _Mesh(
                *(np.concatenate([old[~chosen], new]) for old, new in zip(mesh, children, strict=True))
            )

    def _surveyed(self, faces: np.ndarray, corners: np.ndarray, sides: np.ndarray) -> _Mesh:
        # Off-centre, so that no cell of a symmetric loop is judged by a cusp's own direction.
        samples, areas = self._sample(faces, corners, sides, 0.4 + 0.2 * self._uniforms(len(faces)))
        parts = samples.values * areas[:, None]
        sizes = np.sqrt(areas / self._copies) / samples.scales
        doubts = np.abs(parts) * np.hypot(samples.noise, np.minimum(_BEND * sizes**2, 1))[:, None]
        return _Mesh(faces, corners, sides, parts, doubts, sizes)

    def _sample(
        self, faces: np.ndarray, corners: np.ndarray, sides: np.ndarray, places: np.ndarray
    ) -> tuple[Samples, np.ndarray]:
        """One direction in each cell, and the solid angle that it stands for."""
        points = np.column_stack([1 - 2.0 * (faces % 2), corners + places * sides[:, None]])
        distances = np.sqrt(np.einsum("ij,ij->i", points, points))
        turned = np.take_along_axis(points, (np.arange(3) + faces[:, None] // 2) % 3, axis=1)
        areas = self._copies * sides**2 / distances**3
        samples = self._integrand(turned / distances[:, None], self._uniforms(len(faces)), areas)
        self._work, self._count = self._work + samples.work, self._count + len(faces)
        return samples, areas

    def _uniforms(self, count: int) -> np.ndarray:
        return to_uniforms(self._stream.random_raw(2 * count)).reshape(count, 2)
