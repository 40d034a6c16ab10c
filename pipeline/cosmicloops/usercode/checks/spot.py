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

# A task of a few costly loops would be slowed by repeating one of them. So a process lets a task go unchecked
# if its checks have taken this many seconds, and this share of its time besides.
_FREE_SECONDS = 1.0
_SHARE = 0.02
_IN_DOUBT = "Any batches that it has saved are in doubt too, so then use a new store."


class SpotChecks:
    """After each task, one of its loops is computed again, and so is one of those that the driver tried."""

    def __init__(self, config: Config) -> None:
        """A worker may see other files than the driver, or have other code installed."""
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
        """`batches` are the results from batch `start` on, and `probes` are by the functions' keys."""
        began = time.monotonic()
        if self._spent > _FREE_SECONDS + _SHARE * (began - self._began):
            return
        self._repeat_a_loop(harmonic, start, batches)
        for record in self._records:
            if own := probes.get(record.key):
                probed = record.model_copy(update={"probes": {harmonic: own}})
                if difference(self._config, probed, probes=[(harmonic, self._count % len(own))]):
                    raise _other_values(record.name)
        self._spent = self._spent + time.monotonic() - began
        self._count = self._count + 1

    def _repeat_a_loop(self, harmonic: int, start: int, batches: Arrays) -> None:
        """Only a stable loop has the values of `measure_stable`."""
        config = self._config
        verdict = batches["verdict"]
        batches = comparable(config, batches)
        values = {"verdict": verdict}
        for measure in repeatable_measures(config):
            if measure.per_batch[0].name in batches:
                values |= {each.name: batches[each.name] for each in measure.per_batch}
                values[measure.checksum.name] = np.ones(values[measure.per_batch[0].name].shape[:-1])
        numbers = start * config.batch_size + np.arange(verdict[0].size).reshape(verdict.shape[1:])
        is_stable = verdict[-1] == Verdict.STABLE.value
        batch, index = np.unravel_index(is_stable.argmax() if config.measure_stable else 0, numbers.shape)
        loop = stored_loop(values, numbers, int(batch), int(index))
        try:
            if is_users(config.family):
                repeated_values(config.origin, config.family, "family", (harmonic, loop.number))
            if (key := disagreement(config, harmonic, loop)) is not None and (record := config.record(key)):
                raise unrepeatable(config.origin, record.name, record.role, (harmonic, loop.number))
        except Unrepeatable as error:
            raise Unrepeatable(f"{error} {_IN_DOUBT}") from None


def _other_values(name: str) -> UnfitSetting:
    return UnfitSetting(
        f"{name} gives other values on a worker than it gave when it was tried. Check that the files that it "
        "reads are the same everywhere and have not changed, and that it has no randomness of its own."
    )
