"""Turok's 3/1 loops, with both parameters drawn uniformly.

These loops have harmonics up to 3 in a and up to 1 in b. `loops/turok.py` defines their parameters α and φ.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from cosmicloops.families.base import BuiltInFamily
from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.turok import turok_batch
from cosmicloops.support.settings import Real, whole_number


class Turok(BuiltInFamily):
    name = "turok"
    stream = 1
    only_size = 3
    odd_only = True

    alpha: Annotated[Real, Field(ge=0, le=1)] | None = Field(
        default=None, description="A value from 0 to 1 at which to hold α. By default it is drawn at random."
    )
    phi: Real | None = Field(
        default=None, description="A value in radians at which to hold φ. By default it is drawn at random."
    )
    # The half b of a Turok loop always has one harmonic, so a config may give `b_harmonic` only as 1. The
    # validator below returns None, which replaces that value, so that a store never records it.
    b_harmonic: int | None = Field(
        default=None, description="The half b always has one harmonic, so this can only be 1."
    )

    @field_validator("b_harmonic", mode="before")
    @classmethod
    def _only_one(cls, value: Any) -> None:
        if whole_number(value) != 1:
            raise ValueError("turok loops are all 3/1; leave this key out")

    @property
    def title(self) -> str:
        return "Turok loops"

    @property
    def is_random(self) -> bool:
        return self.alpha is None or self.phi is None

    def halves(self, size: int) -> tuple[int, int]:
        return 3, 1

    def uniforms_per_loop(self, size: int) -> int:
        return 2

    def loops_from(self, uniforms: np.ndarray, size: int) -> LoopBatch:
        """Make one loop from each row of `uniforms`.

        α is uniform on [0, 1) and φ is uniform on [−π, π), unless the family's parameters fix them.
        """
        alpha = uniforms[:, 0]
        phi = np.pi * (2 * uniforms[:, 1] - 1)
        if self.alpha is not None:
            alpha = np.full_like(alpha, self.alpha)
        if self.phi is not None:
            phi = np.full_like(phi, self.phi)
        return turok_batch(alpha, phi)
