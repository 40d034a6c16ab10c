"""What every loop offers, whether it is smooth, a polygon or a daughter."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.pieces import Piece
from cosmicloops.support.errors import InputError

USUAL_CUTOFF = 0.126


class AnyLoop(ABC):
    """The common base of `Loop`, `Polygon` and `Fragment`, which every function for one loop accepts.

    The string is at r(σ, t) = [a(σ − t) + b(σ + t)] / 2, with t counted from the loop's birth. The speed of
    light is 1, and lengths and times are in units of σ. A first loop is one that no split has made.

    Attributes
    ----------
    length
        The range of σ, which is the loop's energy over its tension. It is 2π for a first loop.
    scale
        The unit of σ in your own unit of length, so that the loop's physical length is `length * scale`.
        It is 1 for a loop that came with no unit.
    birth
        The time at which the loop was made. It is 0 for a first loop.
    generation
        The number of splits since the first loop.

    Examples
    --------
    >>> loop = cl.turok_loop(0.3, 2.0)
    >>> round(loop.length, 4), loop.scale, loop.birth
    (6.2832, 1.0, 0.0)
    """

    length: float
    scale: float
    birth: float
    generation: int
    _piece: Piece
    _origin: np.ndarray  # where σ = 0 is at its birth

    @property
    def velocity(self) -> np.ndarray:
        """The velocity of the centre of mass, as a 3-vector in units of c.

        >>> cl.turok_loop(0.3, 2.0).velocity
        array([0., 0., 0.])
        """
        return self._piece.velocity + 0.0  # Adding zero turns −0 into 0.

    @property
    def rest_length(self) -> float:
        """The rest mass over the tension, length × √(1 − v²), in units of σ.

        In its rest frame the loop radiates at the frequencies 2n / rest_length.

        >>> round(cl.turok_loop(0.3, 2.0).rest_length, 4)
        6.2832
        """
        velocity = self.velocity
        return self.length * math.sqrt(max(0.0, 1 - velocity @ velocity))

    def position(self, sigma: ArrayLike, t: ArrayLike) -> np.ndarray:
        """r(σ, t), in units of σ, with the broadcast shape of σ and t and a last axis of 3.

        A first loop has its centre of mass at the origin at t = 0. A daughter keeps the first loop's origin
        and clock.

        >>> cl.turok_loop(0.3, 2.0).position([0.0, 1.0], 0.5).shape
        (2, 3)
        """
        a, b = self._piece.displacements(*self._places_on_halves(sigma, t))
        return self._origin + (a + b) / 2

    def string_velocity(self, sigma: ArrayLike, t: ArrayLike) -> np.ndarray:
        """∂r/∂t in units of c, for the same σ and t as `position`, and in the same shape.

        >>> cl.turok_loop(0.3, 2.0).string_velocity(1.0, 0.5).round(3)
        array([-0.352, -0.526,  0.234])
        """
        a, b = self._piece.tangents(*self._places_on_halves(sigma, t))
        return (b - a) / 2

    def tangent(self, sigma: ArrayLike, t: ArrayLike) -> np.ndarray:
        """∂r/∂σ, for the same σ and t as `position`, and in the same shape.

        It is not a unit vector: its length is √(1 − |∂r/∂t|²), which falls to zero at a cusp.

        >>> cl.turok_loop(0.3, 2.0).tangent(0.0, 0.0).round(3)
        array([1., 0., 0.])
        """
        a, b = self._piece.tangents(*self._places_on_halves(sigma, t))
        return (a + b) / 2

    def a_prime(self, u: ArrayLike) -> np.ndarray:
        """a′(u), a unit vector for each u = σ − (t − birth). At a kink it is the value just after it."""
        return self._piece.tangents(u, 0.0)[0]

    def b_prime(self, v: ArrayLike) -> np.ndarray:
        """b′(v), a unit vector for each v = σ + (t − birth). At a kink it is the value just after it."""
        return self._piece.tangents(0.0, v)[1]

    @property
    def _usual_cutoff(self) -> float:
        """The cutoff that pictures and `inspect` use if they are given none."""
        return USUAL_CUTOFF

    @abstractmethod
    def _description(self) -> tuple[str, dict[str, Any]]:
        """A title and the facts of its kind, for `inspect`."""

    def _places_on_halves(self, sigma: ArrayLike, t: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        sigma, age = np.asarray(sigma, dtype=float), np.asarray(t, dtype=float) - self.birth
        return sigma - age, sigma + age


Loops = LoopBatch | Sequence[AnyLoop]


def piece_of(loop: AnyLoop) -> Piece:
    """Every public function for one loop starts here, so this is where anything else is refused."""
    if not isinstance(loop, AnyLoop):
        raise InputError(
            f"Expected a Loop, a Polygon or a daughter, not a {type(loop).__name__}. "
            "load_loop reads one from a file."
        )
    return loop._piece
