"""Turok's 3/1 loops, with flat distributions of both parameters."""

from typing import Any

import numpy as np
from pydantic import Field, field_validator

from cosmicloops.families.base import BuiltInFamily
from cosmicloops.loops.batch import LoopBatch
from cosmicloops.loops.turok_formula import turok_batch
from cosmicloops.support.yaml_settings import whole_number


class Turok(BuiltInFamily):
    name, stream = "turok", 1
    only_size, odd_only = 3, True

    # Nothing is recorded of this parameter.
    b_harmonic: int | None = Field(None, description="It may be given only as 1, which it is anyway.")

    @field_validator("b_harmonic", mode="before")
    @classmethod
    def _only_one(cls, value: Any) -> None:
        if whole_number(value) != 1:
            raise ValueError("turok loops are all 3/1; leave this key out")

    @property
    def title(self) -> str:
        return "Turok loops"

    def halves(self, size: int) -> tuple[int, int]:
        return 3, 1

    def uniforms_per_loop(self, size: int) -> int:
        return 2

    def loops_from(self, uniforms: np.ndarray, size: int) -> LoopBatch:
        """α is flat on [0, 1) and φ on [−π, π)."""
        return turok_batch(uniforms[:, 0], np.pi * (2 * uniforms[:, 1] - 1))
