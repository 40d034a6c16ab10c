"""Direct sampling, in which loops are drawn independently from a built-in or user-defined family."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.config.settings import Origin
from cosmicloops.families.base import BuiltInFamily, generator_of_loop
from cosmicloops.loops.batch import LoopBatch, stack
from cosmicloops.loops.fourier import is_odd
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.smooth import Loop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.sampling.base import Sampling
from cosmicloops.measures.variables import Arrays
from cosmicloops.measures.verdicts import Verdicts, count_by_batch
from cosmicloops.statistics.laws import LAWS
from cosmicloops.usercode.calling import Caller, describe, read_values

# These three pieces of advice end the error messages about what a user's family has returned.
_BUILD_A_LOOP = "Return a loop, from a function such as cl.Loop.from_fourier or cl.polygon_loop."
_NAME_THE_NUMBERS = (
    "Return the loop and a dict of the numbers that you drew, as in: return loop, {'tilt': tilt}."
)
_ALWAYS_OR_NEVER = "Return them for every loop or for none. A store that began without them cannot gain them."

# Drawing one smooth loop on its own costs about as much as drawing this many consecutive loops in one call.
_SINGLE_DRAW_COST = 4


class Direct(Sampling):
    """The sampling method in which loops are drawn independently, and all have equal weight."""

    name = "direct"
    identity = ()
    is_weighted = False
    measures = (Verdicts,)
    loops_tested = "n_loops"
    laws = LAWS

    def describe(self, config: Keys) -> str:
        return "exact method" if config.method == "exact" else f"grid method, K = {config.grid_points}"

    def draw(self, origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
        family = origin.family
        if isinstance(family, BuiltInFamily):
            yield _draw_built_in(family, origin.seed, harmonic, numbers)
        else:
            yield from draw_from_user_family(origin, harmonic, numbers)

    def loops_drawn_together(self, config: Keys) -> int:
        return 1

    def stable_counts(self, batches: Arrays) -> np.ndarray:
        """Count each batch's stable loops at the smallest cutoff.

        That cutoff has the fewest stable loops, and so the largest relative error.
        """
        at_smallest_cutoff = batches["verdict"][0]
        return count_by_batch(at_smallest_cutoff, Verdict.STABLE).astype(np.int32)

    def blank_counts(self, config: Keys, batches: int) -> np.ndarray:
        return np.zeros(batches, np.int32)

    def is_precise(self, config: Keys, counts: np.ndarray, relative_error: float) -> bool:
        """Return whether the binomial relative error is at most `relative_error`.

        If k loops are stable, and they are a fraction p of all the loops, that error is √((1 − p)/k). One
        fictitious unstable loop is added to the total. Otherwise the error would be zero whenever the first
        few loops happened to be all stable.
        """
        stable = int(counts.sum())
        loops = len(counts) * config.batch_size + 1
        # The inequality is squared and multiplied by k, because k may be 0.
        return 1 - stable / loops <= stable * relative_error**2

    def counts_to_fit(self, summary: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
        decided = summary["n_loops"] - summary["n_undecided"]
        return np.asarray(summary["n_stable"]), np.asarray(decided)


def _draw_built_in(family: BuiltInFamily, seed: int, harmonic: int, numbers: np.ndarray) -> Drawn:
    """Draw the loops with these numbers from a built-in family.

    If the numbers are close together, it is quicker to draw every loop from the first number to the last, and
    then to drop the unwanted loops.
    """
    halves = family.halves(harmonic)
    first = int(numbers[0])
    span = int(np.ptp(numbers)) + 1
    are_consecutive = span == len(numbers)
    if are_consecutive or (span <= _SINGLE_DRAW_COST * len(numbers) and not family.draws_polygons):
        loops = Drawn(harmonic, numbers, family.draw(seed, harmonic, first, span), halves)
        return loops if are_consecutive else replace(loops, batch=loops.some(numbers - first))
    # Each draw gives one loop, either in a list or in a `LoopBatch`.
    singles: list[Any] = [family.draw(seed, harmonic, first=number, count=1) for number in numbers.tolist()]
    if not isinstance(singles[0], LoopBatch):
        return Drawn(harmonic, numbers, [loop for (loop,) in singles], halves)
    series, drifts, steps = zip(*singles, strict=True)
    batch = LoopBatch(np.concatenate(series), np.concatenate(drifts), step=steps[0])
    return Drawn(harmonic, numbers, batch, halves)


def draw_from_user_family(origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
    """Yield the loops with these numbers from a user's family, in groups that a kernel can take in one call.

    Smooth loops are grouped by the number of harmonics in each half, and by whether they have only odd
    harmonics. All other loops form one more group. A loop's group thus depends only on the loop itself, so
    its verdict cannot depend on which other loops were drawn with it.
    """
    groups = defaultdict(list)
    others: dict[int, AnyLoop] = {}
    named_values: dict[int, dict[str, Any]] = {}
    with origin.code.active():
        call = origin.caller(origin.family_name, harmonic)
        for number in numbers.tolist():
            generator = generator_of_loop(origin.seed, harmonic, number)
            loop = call(number, generator, harmonic, **origin.parameters)
            # A family may return a pair, of the loop and a dict of the values that it drew.
            if isinstance(loop, tuple) and len(loop) == 2 and isinstance(loop[0], AnyLoop):
                named_values[number] = _read_named_values(call, number, loop[1])
                loop = loop[0]
                if origin.record and not origin.record.quantities:
                    raise call.bad_result_error(number, "numbers beside its loop", _ALWAYS_OR_NEVER)
            if not isinstance(loop, AnyLoop):
                raise call.bad_result_error(number, describe(loop), _BUILD_A_LOOP)
            if not isinstance(loop, Loop) and origin.must_be_smooth:
                raise call.bad_result_error(
                    number, "a loop with kinks", "The grid needs smooth loops: leave out method."
                )
            # A `LoopBatch` has no place for a loop's `rounding` (the error of its tangents) or its `scale`,
            # so a loop that has either stays in a list.
            if isinstance(loop, Loop) and not loop.rounding and loop.scale == 1:
                groups[len(loop.a), len(loop.b), is_odd(loop)].append((number, loop))
            else:
                others[number] = loop
    if others:
        yield Drawn(
            harmonic,
            numbers=np.array(list(others)),
            batch=list(others.values()),
            halves=(0, 0),  # Only a `LoopBatch` needs the sizes of the halves.
            drawn_numbers=named_values,
        )
    for (a_size, b_size, _), members in groups.items():
        group_numbers, loops = zip(*members, strict=True)
        yield Drawn(
            harmonic,
            numbers=np.array(group_numbers),
            batch=stack(loops),
            halves=(a_size, b_size),
            drawn_numbers=named_values,
        )


def _read_named_values(call: Caller, number: int, values: object) -> dict[str, float | np.ndarray]:
    """Validate and return the named values that a user's family returned along with a loop."""
    if not isinstance(values, Mapping) and not hasattr(values, "_asdict"):
        raise call.bad_result_error(number, f"a pair that ends in {describe(values)}", _NAME_THE_NUMBERS)
    return read_values(call, number, name="", result=values)
