"""Drawing the loops of a user's family."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cosmicloops.config.settings import Origin
from cosmicloops.families.base import generator_of_loop
from cosmicloops.loops.batch import stack
from cosmicloops.loops.fourier import is_odd
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.smooth import Loop
from cosmicloops.measures.drawn import Drawn
from cosmicloops.usercode.calling import Caller, describe, read_values

_BUILD_A_LOOP = "Return a loop, from a function such as cl.Loop.from_fourier or cl.polygon_loop."
_NAME_THE_NUMBERS = (
    "Return the loop and a dict of the numbers that you drew, as in: return loop, {'tilt': tilt}."
)
_ALWAYS_OR_NEVER = "Return them for every loop or for none. A store that began without them cannot gain them."


def draw_users(origin: Origin, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
    """Loops are grouped by their own form, so that no verdict depends on a loop's neighbours."""
    groups = defaultdict(list)
    others: dict[int, AnyLoop] = {}
    drawn: dict[int, dict[str, Any]] = {}
    with origin.code.active():
        call = origin.caller(origin.family_name, harmonic)
        for number in numbers.tolist():
            loop = call(
                number, generator_of_loop(origin.seed, harmonic, number), harmonic, **origin.parameters
            )
            if isinstance(loop, tuple) and len(loop) == 2 and isinstance(loop[0], AnyLoop):
                drawn[number] = _read_drawn_numbers(call, number, loop[1])
                loop = loop[0]
                if origin.record and not origin.record.quantities:
                    raise call.returned(number, "numbers beside its loop", _ALWAYS_OR_NEVER)
            if not isinstance(loop, AnyLoop):
                raise call.returned(number, describe(loop), _BUILD_A_LOOP)
            if not isinstance(loop, Loop) and origin.must_be_smooth:
                raise call.returned(
                    number, "a loop with kinks", "The grid needs smooth loops: leave out method."
                )
            if isinstance(loop, Loop) and not loop.rounding and loop.scale == 1:  # A batch keeps neither.
                groups[len(loop.a), len(loop.b), is_odd(loop)].append((number, loop))
            else:
                others[number] = loop
    if others:
        yield Drawn(harmonic, np.array(list(others)), list(others.values()), (0, 0), drawn_numbers=drawn)
    for (*halves, _), members in groups.items():
        own, loops = zip(*members, strict=True)
        yield Drawn(harmonic, np.array(own), stack(loops), (halves[0], halves[1]), drawn_numbers=drawn)


def _read_drawn_numbers(call: Caller, number: int, values: object) -> dict[str, float | np.ndarray]:
    if not isinstance(values, Mapping) and not hasattr(values, "_asdict"):
        raise call.returned(number, f"a pair that ends in {describe(values)}", _NAME_THE_NUMBERS)
    return read_values(call, number, "", values)
