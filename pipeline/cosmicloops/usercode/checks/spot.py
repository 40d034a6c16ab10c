"""Checking the user's functions on a worker, all through a sweep."""

import time

import numpy as np

from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.variables import Arrays
from cosmicloops.study.config import Config
from cosmicloops.usercode.checks.repeating import (
    comparable,
    difference,
    disagreement,
    repeatable_measures,
    repeated_values,
    stored_loop,
    unrepeatable,
)
from cosmicloops.usercode.records import Probes, is_users
from cosmicloops.usercode.tracebacks import UnfitSetting, Unrepeatable

# A task of a few costly loops would be slowed by repeating one of them. So a process has a budget for its
# checks, which is this many seconds plus this share of its time. Over that budget, tasks go unchecked.
_FREE_SECONDS = 1.0
_SHARE = 0.02
_IN_DOUBT = "Any batches that it has saved are in doubt too, so then use a new store."


class SpotChecks:
    """The checks that a worker makes after each task.

    One loop of the task is computed again, and so is one of the loops that the driver tried.
    """

    def __init__(self, config: Config) -> None:
        """Check that each function has the same code here, and gives the same values, as on the driver.

        A worker may see other files than the driver, or have other code installed.
        """
        self._config = config
        self._records = [each for each in config.functions if not each.is_dormant]
        for record in self._records:
            name = record.name
            if config.code.is_installed(name) and not record.is_version(config.code.description(name)):
                raise UnfitSetting(f"A worker has other code for {name}. Install the same code everywhere.")
            if difference(config, record, witness_seed=config.seed):
                raise _other_values(name)
        self._began = time.monotonic()
        self._spent = 0.0
        self._count = 0

    def check(self, harmonic: int, start: int, batches: Arrays, probes: dict[str, Probes]) -> None:
        """Check a finished task, unless the checks have used up their time.

        `batches` holds the task's results, from batch `start` on. `probes` holds each function's probes at
        this harmonic, under the function's key.
        """
        began = time.monotonic()
        if self._spent > _FREE_SECONDS + _SHARE * (began - self._began):
            return
        self._repeat_a_loop(harmonic, start, batches)
        for record in self._records:
            own = probes.get(record.key)
            if own:
                probed = record.model_copy(update={"probes": {harmonic: own}})
                number = self._count % len(own)  # Each check takes the next probe.
                if difference(self._config, probed, probes=[(harmonic, number)]):
                    raise _other_values(record.name)
        self._spent = self._spent + time.monotonic() - began
        self._count = self._count + 1

    def _repeat_a_loop(self, harmonic: int, start: int, batches: Arrays) -> None:
        """Compute one loop of these batches again, and raise `Unrepeatable` if its results differ."""
        config = self._config
        verdict = batches["verdict"]
        batches = comparable(config, batches)
        values = {"verdict": verdict}
        for measure in repeatable_measures(config):
            if measure.per_batch[0].name in batches:
                values |= {each.name: batches[each.name] for each in measure.per_batch}
                # A checksum that is not 0 marks the measure as done.
                checksum_shape = values[measure.per_batch[0].name].shape[:-1]
                values[measure.checksum.name] = np.ones(checksum_shape)
        numbers = start * config.batch_size + np.arange(verdict[0].size).reshape(verdict.shape[1:])
        is_stable = verdict[-1] == Verdict.STABLE.value
        # Only a stable loop has the values of `measure_stable`, so the first such loop is then chosen.
        chosen = is_stable.argmax() if config.measure_stable else 0
        batch, index = np.unravel_index(chosen, numbers.shape)
        loop = stored_loop(values, numbers, int(batch), int(index))
        try:
            if is_users(config.family):
                repeated_values(config.origin, config.family, "family", (harmonic, loop.number))
            key = disagreement(config, harmonic, loop)
            record = None if key is None else config.record(key)
            if record:
                raise unrepeatable(config.origin, record.name, record.role, (harmonic, loop.number))
        except Unrepeatable as error:
            raise Unrepeatable(f"{error} {_IN_DOUBT}") from None


def _other_values(name: str) -> UnfitSetting:
    return UnfitSetting(
        f"{name} gives other values on a worker than it gave when it was tried. Check that the files that it "
        "reads are the same everywhere and have not changed, and that it has no randomness of its own."
    )
