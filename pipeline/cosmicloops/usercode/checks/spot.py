"""Spot checks of the user's functions, which each worker repeats throughout a sweep."""

import time

import numpy as np

from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.variables import Arrays
from cosmicloops.study.config import Config
from cosmicloops.usercode.checks.repeating import (
    comparable,
    first_difference,
    function_to_blame,
    repeatable_measures,
    repeated_values,
    stored_loop,
    unrepeatable_error,
)
from cosmicloops.usercode.records import Probes, is_user_defined
from cosmicloops.usercode.tracebacks import Unrepeatable, UnsuitableEnvironment

# Repeating a loop would noticeably slow a task that has only a few expensive loops. So each process has a
# time budget for its checks, which is a fixed number of seconds plus a fraction of the elapsed time. While
# the budget is exceeded, tasks are not checked.
_BASE_BUDGET_SECONDS = 1.0
_BUDGET_FRACTION = 0.02
_NEW_STORE_ADVICE = "Any batches that it has saved are in doubt too, so use a new store after the fix."


class SpotChecks:
    """The checks that a worker makes after each task.

    Each check recomputes one loop of the task. It also recomputes one *probe* of each function, which is a
    value that the driver recorded for a trial loop before the sweep.
    """

    def __init__(self, config: Config) -> None:
        """Check that each function has the same code here, and gives the same values, as on the driver.

        A worker may see different data files from the driver, or have different code installed.
        """
        self._config = config
        # A dormant function is one that the store has, but that this run's config leaves out.
        self._records = [each for each in config.functions if not each.is_dormant]
        for record in self._records:
            name = record.name
            if config.code.is_installed(name) and not record.is_version(config.code.description(name)):
                raise UnsuitableEnvironment(
                    f"A worker has other code for {name}. Install the same code everywhere."
                )
            if first_difference(config, record, witness_seed=config.seed):
                raise _different_values_error(name)
        self._created_at = time.monotonic()
        self._seconds_spent = 0.0
        self._check_count = 0

    def check(self, harmonic: int, start: int, batches: Arrays, probes: dict[str, Probes]) -> None:
        """Check a finished task, unless the time budget for checks has been used up.

        `batches` holds the task's results, and `start` is the number of its first batch. `probes` maps each
        function's key to its probes at this harmonic.
        """
        began = time.monotonic()
        budget = _BASE_BUDGET_SECONDS + _BUDGET_FRACTION * (began - self._created_at)
        if self._seconds_spent > budget:
            return
        self._repeat_a_loop(harmonic, start, batches)
        for record in self._records:
            own_probes = probes.get(record.key)
            if own_probes:
                # A worker's records come without their probes, so put these back.
                with_probes = record.model_copy(update={"probes": {harmonic: own_probes}})
                number = self._check_count % len(own_probes)  # Each check takes the next probe.
                if first_difference(self._config, with_probes, probes=[(harmonic, number)]):
                    raise _different_values_error(record.name)
        self._seconds_spent = self._seconds_spent + time.monotonic() - began
        self._check_count = self._check_count + 1

    def _repeat_a_loop(self, harmonic: int, start: int, batches: Arrays) -> None:
        """Compute one loop of these batches again, and raise `Unrepeatable` if its results differ."""
        config = self._config
        verdict = batches["verdict"]  # of shape (cutoffs, batches, batch_size)
        batches = comparable(config, batches)
        values = {"verdict": verdict}
        for measure in repeatable_measures(config):
            first_name = measure.per_batch[0].name
            if first_name in batches:
                values |= {each.name: batches[each.name] for each in measure.per_batch}
                # Supply a stand-in for each batch's checksum. Any value but 0 marks the measure as done.
                checksum_shape = values[first_name].shape[:-1]
                values[measure.checksum.name] = np.ones(checksum_shape)
        at_largest_cutoff = verdict[-1]
        offsets = np.arange(at_largest_cutoff.size).reshape(at_largest_cutoff.shape)
        numbers = start * config.batch_size + offsets
        is_stable = at_largest_cutoff == Verdict.STABLE.value
        # Choose the first loop. But a `measure_stable` function has values only for stable loops, so if the
        # config has such a function, choose the first stable loop, if there is one.
        chosen = is_stable.argmax() if config.measure_stable else 0
        batch, index = np.unravel_index(chosen, numbers.shape)
        loop = stored_loop(values, numbers, int(batch), int(index))
        place = (harmonic, loop.number)
        try:
            if is_user_defined(config.family):
                # This draws the loop twice, and raises `Unrepeatable` if the two differ.
                repeated_values(config.origin, config.family, role="family", place=place)
            key = function_to_blame(config, harmonic, loop)
            record = None if key is None else config.record(key)
            if record:
                raise unrepeatable_error(config.origin, record.name, record.role, place)
        except Unrepeatable as error:
            raise Unrepeatable(f"{error} {_NEW_STORE_ADVICE}") from None


def _different_values_error(name: str) -> UnsuitableEnvironment:
    return UnsuitableEnvironment(
        f"{name} gives other values on a worker than it gave when it was tried. Check that the files that it "
        "reads are the same everywhere and have not changed, and that it has no randomness of its own."
    )
