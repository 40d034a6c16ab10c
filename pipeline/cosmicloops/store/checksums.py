"""The checksum that ties each batch's values to its sweep, harmonic, cutoff and number.

It is a variable like any other, so it follows its batch through whatever xarray does to a store.
Everything here is part of the store format; docs/store.md states it.
"""

import hashlib
import json
from collections.abc import Sequence

import numpy as np

from cosmicloops.study.config import Config
from cosmicloops.study.variables import Arrays, Variable


def checksums(
    config: Config, name: str, harmonic: int, start: int, variables: Sequence[Variable], batches: Arrays
) -> np.ndarray:
    """Positive numbers for the variable `name`, from arrays of shape ([cutoff,] batch, anything)."""
    if variables[0].is_list:
        slots = np.concatenate([_slot_words(each, batches[each.name]) for each in variables], axis=-1)
        words = slots.reshape(*slots.shape[:-2], slots.shape[-2] * slots.shape[-1]).astype(np.uint64)
    else:
        words = np.concatenate([_words(batches[each.name]) for each in variables], axis=-1, dtype=np.uint64)
    sums = words @ _mix(np.arange(words.shape[-1], dtype=np.uint64))
    cutoffs = config.cutoffs if sums.ndim == 2 else (None,)
    keys = np.array([_key([*config.identity, name, harmonic, cutoff]) for cutoff in cutoffs], np.uint64)
    places = _mix(keys[:, None] + np.arange(start, start + sums.shape[-1], dtype=np.uint64))
    return np.maximum(1, _mix(sums + places.reshape(sums.shape)) >> np.uint64(33)).astype(np.int32)


def _words(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":  # a copy may change the bits of a NaN
        values = np.where(np.isnan(values), values.dtype.type("nan"), values)
    data = np.ascontiguousarray(values).view(np.uint8)
    if spare := -data.shape[-1] % 4:
        data = np.pad(data, [(0, 0)] * (data.ndim - 1) + [(0, spare)])
    return data.view("<u4")


def _slot_words(variable: Variable, values: np.ndarray) -> np.ndarray:
    """A blank slot gives zeros, so that the number of slots does not count."""
    return _words(values[..., None]) ^ _words(np.array([variable.blank], variable.dtype))


def _key(facts: list[object]) -> int:
    return int.from_bytes(hashlib.sha256(json.dumps(facts).encode()).digest()[:8], "little")


def _mix(state: np.ndarray) -> np.ndarray:
    """One step of SplitMix64."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)
