"""Drawing the loops of a user's family."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from cosmicloops.families.user_family_seeds import generator_of_loop
from cosmicloops.loops.batch import stack
from cosmicloops.loops.fourier import is_odd
from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.smooth import Loop
from cosmicloops.study.config_schema import Keys
from cosmicloops.study.drawn_loops_with_caches import Drawn
from cosmicloops.study.user_functions.calling import Caller, describe

_BUILD_A_LOOP = "Return a loop, from a function such as cl.Loop.from_fourier or cl.polygon_loop."


def draw_users(config: Keys, harmonic: int, numbers: np.ndarray) -> Iterator[Drawn]:
    """Loops are grouped by their own form, so that no verdict depends on a loop's neighbours."""
    groups, others = defaultdict(list), dict[int, AnyLoop]()
    with config.code.active():
        call = Caller(config, config.family, harmonic)
        for number in numbers.tolist():
            loop = call(number, generator_of_loop(config.seed, harmonic, number), harmonic)
            if not isinstance(loop, AnyLoop):
                raise call.returned(number, describe(loop), _BUILD_A_LOOP)
            if not isinstance(loop, Loop) and config.method == "grid":
                raise call.returned(
                    number, "a loop with kinks", "The grid needs smooth loops: leave out method."
                )
            if isinstance(loop, Loop) and not loop.rounding and loop.scale == 1:  # A batch keeps neither.
                groups[len(loop.a), len(loop.b), is_odd(loop)].append((number, loop))
            else:
                others[number] = loop
    if others:
        yield Drawn(harmonic, np.array(list(others)), list(others.values()), (0, 0))
    for (*halves, _), members in groups.items():
        own, loops = zip(*members, strict=True)
        yield Drawn(harmonic, np.array(own), stack(loops), (halves[0], halves[1]))
