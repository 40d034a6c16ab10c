"""The harmonics that a config gives, as numbers and as ranges."""

from collections.abc import Mapping
from typing import Any

from cosmicloops.families.base import Family
from cosmicloops.support.settings import as_list, check_known, whole_number


def checked_harmonics(value: Any, family: type[Family]) -> list[int]:
    harmonics = sorted({n for item in as_list(value) for n in _harmonics_of(item, family)})
    if family.only_size:
        if harmonics not in ([], [family.only_size]):
            raise ValueError(f"{family.name} loops all have N = {family.only_size}; leave this key out")
        return [family.only_size]
    if not harmonics:
        raise ValueError("none is given; write a list such as [3, 5, 7], or {start: 3, stop: 41}")
    return harmonics


def _harmonics_of(item: Any, family: type[Family]) -> range | list[int]:
    if not isinstance(item, Mapping):
        return [family.checked_size(item)]
    for key in item:
        check_known("key", key, ("start", "stop", "step"))
    if "start" not in item or "stop" not in item:
        raise ValueError("a range needs both ends, as in {start: 3, stop: 41}")
    start, stop = family.checked_size(item["start"]), family.checked_size(item["stop"])
    least_step = 2 if family.odd_only else 1
    step = whole_number(item.get("step", least_step))
    if start > stop:
        raise ValueError(f"start {start} is above stop {stop}; swap them")
    if step < 1 or step % least_step:
        raise ValueError(f"step {step} does not suit these loops; use a positive multiple of {least_step}")
    return range(start, stop + 1, step)
