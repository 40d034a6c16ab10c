"""The stable loops or the daughters in some batches of one ensemble, with the weight of each."""

from functools import cached_property

import numpy as np
import xarray as xr

from cosmicloops.backgrounds.sweep_choice import Choice
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.populations import in_decided_cascade, is_first_daughter, sisters_total
from cosmicloops.measures.variables import LOOP, SLOT
from cosmicloops.observables.ensembles import GROUPS
from cosmicloops.statistics.estimates import ratio
from cosmicloops.study.config import Config
from cosmicloops.support.errors import InputError

WHOLE_BATCHES = (
    "This needs whole batches, and this selection has changed what is in them. Select batches, "
    "harmonics, cutoffs or points of a scan, with sel or isel. To choose daughters, give rows."
)


class Members:
    """Each array has a row for each batch, and a column for each loop or each daughter's slot."""

    def __init__(self, dataset: xr.Dataset, choice: Choice, config: Config) -> None:
        self._dataset = dataset
        self._config = config
        self.choice = choice
        self.batch = dataset.batch.values

    def __getitem__(self, name: str) -> np.ndarray:
        return self.plain(self.choice.prefix + name)

    def plain(self, name: str, inner: tuple[str, ...] = ()) -> np.ndarray:
        """Return a variable whose name has any prefix already. `inner` has the dimensions of an array."""
        if name not in self._dataset:
            raise InputError(f"The variable {name} is needed. Keep it in the selection.")
        if self._dataset[name].ndim != 2 + len(inner):
            raise InputError(WHOLE_BATCHES)
        return self._dataset[name].transpose("batch", ..., *inner).values

    @cached_property
    def gamma(self) -> np.ndarray:
        return self["life_gamma_at_birth" if self.choice.from_lives else "gamma"]

    @cached_property
    def loop(self) -> np.ndarray:
        """The index of each one's first loop in its batch, which is −1 for an empty slot."""
        if self.choice.loops == "stable":
            return np.broadcast_to(self._dataset[LOOP].values, self.gamma.shape)
        is_filled = self.length > 0  # `fillna` may have put a number in the empty slots.
        return np.where(is_filled, self["loop"], -1).astype(int)

    @cached_property
    def length(self) -> np.ndarray:
        return self["length"]

    @cached_property
    def is_first(self) -> np.ndarray:
        """Whether each is a stable loop, or the first daughter of its parent."""
        if self.choice.loops == "stable":
            return self["verdict"] == Verdict.STABLE.value
        return is_first_daughter(self.loop)

    @cached_property
    def weight(self) -> np.ndarray:
        """A stable loop's weight, or a daughter's rest mass as a share of its parent's length.

        It is 0 for an empty slot, and in an undecided cascade.
        """
        if self.choice.loops == "stable":
            return self.is_first * (
                np.nan_to_num(self["weight"]) if self._config.sampler.is_weighted else 1.0
            )
        share = ratio(self.length, sisters_total(self.loop, self.length))
        speed_squared = sum(self[f"velocity_{axis}"] ** 2 for axis in "xyz")
        mass = share * np.sqrt(np.maximum(0, 1 - speed_squared))
        return np.where(in_decided_cascade(self.loop, self["stable"]), mass, 0)

    @property
    def radiates(self) -> np.ndarray:
        return (self.weight > 0) & np.isfinite(self.gamma) & (self.gamma > 0)

    @property
    def daughter(self) -> np.ndarray:
        """Each daughter's place among its sisters."""
        slot = np.arange(self._dataset.sizes[SLOT])
        return slot - np.maximum.accumulate(np.where(self.is_first, slot, 0), axis=1)

    @property
    def group(self) -> np.ndarray:
        """First loops are dealt into the groups in turn. Guided ones are independent only by the batch."""
        batch = self.batch[:, None]
        if self._config.sampler.is_weighted or not self.choice.has_own_spectra:
            return np.broadcast_to(batch % GROUPS, self.loop.shape)
        return (batch * self._config.batch_size + self.loop) % GROUPS

    def group_weights(self, weight: np.ndarray, radiates: np.ndarray) -> np.ndarray:
        """Return how many of the density's loops each group stands for, if the members have these weights."""
        if self.choice.loops == "cascades":
            weight = self.is_first & (sisters_total(self.loop, radiates) > 0)
        return np.bincount(self.group.ravel(), weight.ravel(), GROUPS)
