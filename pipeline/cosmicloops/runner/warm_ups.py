"""Compiling the kernels that a job needs, in parallel, before a worker starts on its tasks.

A *warm-up* does a little of one kind of work on an example loop, which makes numba compile the kernels for
that work.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cosmicloops.clusters.children import Crashed, call_in_child
from cosmicloops.config.settings import MeasureSettings, Origin
from cosmicloops.loops.batch import stack
from cosmicloops.loops.interface import USUAL_CUTOFF, AnyLoop, piece_of
from cosmicloops.loops.polygon import polygon_from_points
from cosmicloops.loops.turok import turok_loop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.populations import Daughters
from cosmicloops.measures.quantity import Quantity
from cosmicloops.measures.registry import QUANTITIES, quantities_for
from cosmicloops.measures.sampling.drawing import draw_one
from cosmicloops.measures.subject import Subject
from cosmicloops.physics.evaporation.stages import FEWEST_SEGMENTS, LIFE_CUTOFF
from cosmicloops.physics.limits import MIN_GRID_POINTS
from cosmicloops.study.config import Config
from cosmicloops.support.errors import Abandoned
from cosmicloops.support.turns import Deferred, Patience, compiling_for
from cosmicloops.usercode.records import is_user_defined

_CROSSING_TUROK = (0.5, 1.35)  # the parameters α and φ of a Turok loop that crosses itself
_PAUSE_SECONDS = 0.05  # the pause after a warm-up has been deferred

_finished_keys: set[str] = set()  # the keys of the warm-ups whose kernels are loaded, or are in the cache
_warm_up_lock = threading.Lock()


class WarmUp(NamedTuple):
    """A call that compiles the kernels for one kind of work."""

    purpose: str  # This completes the progress message "compiling the code for ...".
    function: Callable[..., object]
    arguments: tuple[Any, ...]

    @property
    def key(self) -> str:
        return repr((self.function.__name__, self.arguments))

    def run(self, patience: Patience) -> bool:
        """Make the call, and return False if it was deferred because a kernel is not in the cache.

        `patience` says whether to compile a missing kernel or to defer the call (see support/turns.py).
        """
        try:
            with compiling_for(self.purpose, patience):
                self.function(*self.arguments)
        except Deferred:
            return False
        except Exception:
            # The example loop does not suit this work, so leave the first real task to compile the kernels.
            return True
        return True


def warm_ups_for(config: Config) -> list[WarmUp]:
    """Return a sweep's warm-ups, with the slowest to compile first. None of them calls a user's code."""
    is_polygon = config.loop_family.draws_polygons
    if is_polygon or config.method == "grid":
        warm_ups = [WarmUp("verdicts", _find_verdicts, (is_polygon, config.method))]
    else:
        warm_ups = [
            WarmUp("verdicts", _run_verdict_stage, (stage,)) for stage in ("search_each", "hunt_each")
        ]
    if not is_user_defined(config.family):
        origin = config.origin._replace(batch_size=1, code=None)
        warm_ups.append(WarmUp("drawing loops", _draw, (origin, config.harmonics[0])))
    if config.rejoin:
        warm_ups.append(WarmUp("rejoining", _search_for_meetings, (is_polygon,)))
    if config.lists_daughters or "fragments" in config.measure:
        warm_ups.append(WarmUp("cascades", _fragment, (is_polygon,)))
    if any(quantity.needs_life for quantity in quantities_for(config.measure)):
        warm_ups.append(WarmUp("evaporation", _evaporate, (is_polygon,)))
    # The quantities that need no cascade come first, as they can be compiled at the same time as cascades.
    for quantity in sorted(quantities_for(config.measure), key=_is_only_for_daughters):
        arguments = (quantity.name, is_polygon, config.lists_daughters, config.settings)
        warm_ups.append(WarmUp(quantity.name, _measure, arguments))
    return warm_ups


def _is_only_for_daughters(quantity: Quantity) -> bool:
    """Return whether a quantity is measured on daughters alone, and never on the loops as they were drawn."""
    return quantity.populations[0] is Daughters


def prepare(warm_ups: Sequence[WarmUp], max_children: int, is_wanted: Callable[[], bool]) -> None:
    """Load the kernels of these warm-ups, using up to `max_children` processes to compile any missing ones.

    Compiling is done in child processes because it needs more memory than any task, and a child returns that
    memory to the system when it exits.
    """
    with _warm_up_lock:
        if not is_wanted():
            raise Abandoned
        new = [each for each in warm_ups if each.key not in _finished_keys]
        uncompiled = [each for each in new if not each.run(Patience.DEFER)]
        child_count = min(max_children, len(uncompiled))
        if child_count:
            # Each thread waits for one child. Every child is given all the warm-ups, and puts off any whose
            # kernels another process is compiling. `list` collects the results, so that errors are raised.
            with ThreadPoolExecutor(child_count) as pool:
                list(pool.map(lambda _: _compile_in_child(uncompiled, is_wanted), range(child_count)))
        _finished_keys.update(each.key for each in new)


def _compile_in_child(warm_ups: list[WarmUp], is_wanted: Callable[[], bool]) -> None:
    # A failure can be ignored here, because a task will compile any missing kernel and report any error.
    with suppress(Crashed, OSError):
        # With no key, the child is started for this call alone, and exits afterwards.
        call_in_child(key=None, function=_run_in_turns, arguments=(warm_ups,), is_wanted=is_wanted)


def _run_in_turns(warm_ups: list[WarmUp]) -> None:
    """Run every warm-up. If another process is compiling a warm-up's kernel, retry that warm-up later."""
    waiting = deque(warm_ups)
    while waiting:
        warm_up = waiting.popleft()
        if not warm_up.run(Patience.DEFER_IF_TAKEN):
            waiting.append(warm_up)
            time.sleep(_PAUSE_SECONDS)


def _example(is_polygon: bool) -> AnyLoop:
    if is_polygon:
        a, b = np.random.default_rng(0).normal(size=(2, 8, 3))  # eight random corners for each half
        return polygon_from_points(a, b)
    return turok_loop(*_CROSSING_TUROK)


def _draw(origin: Origin, harmonic: int) -> None:
    draw_one(origin, harmonic, number=0)


def _find_verdicts(is_polygon: bool, method: str) -> None:
    from cosmicloops.physics.crossings import batch_verdicts

    batch_verdicts(
        [_example(is_polygon)], cutoffs=(USUAL_CUTOFF,), method=method, grid_points=4 * MIN_GRID_POINTS
    )


def _run_verdict_stage(stage: str) -> None:
    """Run one stage of the verdicts for smooth loops, so that the stages can be compiled in parallel.

    `stage` is the name of a kernel in search/smooth/verdicts.py.
    """
    from cosmicloops.search.smooth import verdicts

    loops = stack([turok_loop(*_CROSSING_TUROK)])
    undecided = np.full((1, 1), Verdict.UNDECIDED.value, np.int8)  # for one loop at one cutoff
    kernel = getattr(verdicts, stage)
    kernel(loops.series, loops.step, np.array([USUAL_CUTOFF]), undecided)


def _fragment(is_polygon: bool) -> None:
    from cosmicloops.physics.cascade.following import follow

    for daughter in follow(_example(is_polygon), USUAL_CUTOFF).daughters:
        _ = daughter.velocity  # The velocity is computed only when it is asked for.


def _search_for_meetings(is_polygon: bool) -> None:
    """Call each kernel of the search for daughters that meet and rejoin, using two distant loops.

    Following an example cascade would not be enough, as few cascades call every kernel.
    """
    from cosmicloops.search.meetings.cell_search import MeetingSearch, prepare_loop
    from cosmicloops.search.meetings.null_curves import position
    from cosmicloops.search.meetings.spheres import SPHERE_COLUMNS

    piece = piece_of(_example(is_polygon))
    spheres = np.empty((2, SPHERE_COLUMNS))  # a row for the bounding sphere of each loop
    near = prepare_loop(piece, birth=0.0, origin=np.zeros(3), spheres=spheres, row=0)
    far = prepare_loop(piece, birth=0.0, origin=np.array([100.0, 10.0, 1.0]), spheres=spheres, row=1)
    search = MeetingSearch()
    search.first_meetings((near, far), spheres, margin=0.0, times=(0.0, 1000.0), window=0.0)
    search.prove_surfaces_disjoint((near, far), spheres, margin=0.0)
    sigma = t = 0.0
    position(near.halves, sigma, t)


def _measure(name: str, is_polygon: bool, has_daughters: bool, settings: MeasureSettings) -> None:
    quantity = QUANTITIES[name]
    subject = Subject(_example(is_polygon), settings, cutoff=USUAL_CUTOFF)
    if not _is_only_for_daughters(quantity):
        quantity.of(subject)
    if has_daughters and Daughters in quantity.populations:
        quantity.of(subject.daughters[0])


def _evaporate(is_polygon: bool) -> None:
    from cosmicloops.physics.evaporation.life import life_of

    subject = Subject(_example(is_polygon), MeasureSettings(), cutoff=LIFE_CUTOFF)
    loop = subject.daughters[0].loop
    life_of(
        loop, to=0.01, segments=FEWEST_SEGMENTS, cutoff=LIFE_CUTOFF, split=True, on_progress=lambda _: None
    )
