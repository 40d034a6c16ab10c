"""The sizes that a config may give for its family."""

from collections.abc import Mapping
from typing import Any

from cosmicloops.families.registry import traits_of
from cosmicloops.loops.smooth import MAX_HARMONIC
from cosmicloops.support.settings import check_known, whole_number


def checked_harmonic(value: Any, family: str) -> int:
    harmonic = whole_number(value)
    if not (least := traits_of(family).least_size) <= harmonic <= MAX_HARMONIC:
        raise ValueError(f"{harmonic} is out of range; use {least} to {MAX_HARMONIC}")
    if traits_of(family).odd_only and harmonic % 2 == 0:
        raise ValueError(f"{harmonic} is even; use odd harmonics, or 'family: general'")
    return harmonic


def harmonics_of(item: Any, family: str) -> range | list[int]:
    if not isinstance(item, Mapping):
        return [checked_harmonic(item, family)]
    for key in item:
        check_known("key", key, ("start", "stop", "step"))
    if "start" not in item or "stop" not in item:
        raise ValueError("a range needs both ends, as in {start: 3, stop: 41}")
    start, stop = checked_harmonic(item["start"], family), checked_harmonic(item["stop"], family)
    least_step = 2 if traits_of(family).odd_only else 1
    step = whole_number(item.get("step", least_step))
    if start > stop:
        raise ValueError(f"start {start} is above stop {stop}; swap them")
    if step < 1 or step % least_step:
        raise ValueError(f"step {step} does not suit {family} loops; use a positive multiple of {least_step}")
    return range(start, stop + 1, step)
