"""What a sweep can measure. Each module here holds one measurement from end to end:

    NAME                 which its checksum is named after
    PER_BATCH, SUMMARY   its variables
    BINS                 the coordinates of its histograms, if any
    compute              its PER_BATCH values for some loops (a histogram has one row a loop)
    tally                sums over batches, some of them blank, which add up across a store
    summarise            its SUMMARY values from the sums

They import compilers only inside these functions, so that reading a store stays quick.
"""

from collections.abc import Iterable
from importlib import import_module
from types import ModuleType

OPTIONAL_MEASURES = ("cusps", "fragments")


def measures(optional: Iterable[str]) -> list[ModuleType]:
    return [import_module(f"{__name__}.{name}") for name in ("verdicts", *optional)]
