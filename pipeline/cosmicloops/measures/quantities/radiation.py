"""The gravitational radiation of the stable loops, and of the final daughters."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cosmicloops.config.keys import Keys
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import Measure, Sums, name_harmonics
from cosmicloops.measures.daughters import (
    in_decided_cascade,
    list_columns,
    means_of_columns,
    sums_by_parent,
)
from cosmicloops.measures.drawn import RADIATION_RTOL, Drawn
from cosmicloops.measures.variables import DRAWN_FRAME, POINT, REST_FRAME, SLOT, Arrays, Variable
from cosmicloops.physics.radiation.spectrum_bins import BIN_EDGES
from cosmicloops.statistics.estimates import ratio, ratio_sums

if TYPE_CHECKING:
    from cosmicloops.loops.daughter import Fragment
    from cosmicloops.physics.radiation.power import Radiation

POWER = "G mu^2"
# The edges are part of the store format. The last bin of each is open.
N_BIN = Variable("n_bin", ("n_bin",), "i8", "lowest harmonic n of the radiation in the bin")
_GAMMA_BIN = Variable(
    "gamma_bin", ("gamma_bin",), "f8", "lower edge of a bin of gamma", POWER, frame=REST_FRAME
)
_GAMMA_EDGES = np.round(32 * 2 ** (np.arange(72) / 12), 3)


def _columns(prefix: str, last: str) -> tuple[Variable, ...]:
    dims = (*POINT, "batch", last)
    return (
        Variable(
            f"{prefix}gamma", dims, "f8", "radiated power; infinite if it diverges", POWER, frame=REST_FRAME
        ),
        Variable(
            f"{prefix}gamma_error",
            dims,
            "f8",
            "bound on the error of gamma, at 95%",
            POWER,
            frame=REST_FRAME,
        ),
        Variable(
            f"{prefix}rocket_fraction", dims, "f8", "radiated momentum over radiated energy", frame=REST_FRAME
        ),
    )


def _means(
    meanings: dict[str, str], *dims: str, units: str = "1", frame: str = REST_FRAME
) -> tuple[Variable, ...]:
    return tuple(
        Variable(f"mean_{name}{ending}", (*POINT, *dims), "f8", f"{start}mean {meaning}", units, frame=frame)
        for name, meaning in meanings.items()
        for ending, start in (("", ""), ("_error", "standard error of the "))
    )


def _values(found: "Radiation") -> tuple[float, float, float]:
    return found.gamma, found.gamma_error, float(np.linalg.norm(found.rocket)) / found.gamma


def _histogram(gamma: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each cutoff."""
    edges = np.concatenate([[0], _GAMMA_EDGES[1:], [np.inf]])
    return np.array(
        [np.histogram(g[w > 0], edges, weights=w[w > 0])[0] for g, w in zip(gamma, weights, strict=True)]
    )


def sums_over_stable(values: np.ndarray, weights: np.ndarray, *, by_batch: bool) -> np.ndarray:
    """For a weighted mean at each cutoff. Guided loops are independent only from batch to batch."""
    pair = np.where(weights > 0, values, 0) * weights, weights
    y, x = (each.sum(axis=-1) if by_batch else each.reshape(len(values), -1) for each in pair)
    return ratio_sums(y, x)


def sums_over_batches(totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For the mean of values that are kept only as each batch's totals. Their scatter gives its error."""
    counts = weights.sum(axis=-1) * ~np.isnan(totals[..., 0])
    return ratio_sums(np.nan_to_num(totals).swapaxes(1, 2), counts[:, None])


def _summary(sums: Arrays, prefix: str) -> Arrays:
    summary = means_of_columns({name: sums[name] for name in sums.keys() - {"histogram", "count", "rough"}})
    if (histogram := sums.get("histogram")) is not None:
        summary[f"{prefix}gamma_distribution"] = ratio(histogram, histogram.sum(axis=-1, keepdims=True))
        summary[f"n_{prefix}radiating"] = sums["count"]
    return summary


def _count_rough(gamma: np.ndarray, error: np.ndarray) -> np.ndarray:
    """For each cutoff, the loops whose Γ missed its tolerance."""
    return (error > RADIATION_RTOL * gamma).sum(axis=(1, 2))


def _rough_caveats(sums: Arrays, config: Keys, loops: str) -> list[str]:
    if not sums["rough"].any():
        return []
    return [
        f"At N = {name_harmonics(config, sums['rough'] > 0)}, the Γ of some {loops} "
        f"({sums['rough'].max(axis=1).sum():,} of them) has an error above {RADIATION_RTOL:.0%}, and may be "
        "only a lower bound. Their gamma_error shows which they are. The errors of the means do not allow "
        "for that."
    ]


class StableRadiation(Measure):
    """Each stable loop gets its Γ to 1%. The last bin of each distribution is open."""

    name, stable_only, implied_by = "radiation", True, (("background",),)
    per_batch = (
        *_columns("", "loop"),
        Variable(
            "spectrum_sum",
            (*POINT, "batch", "n_bin"),
            "f8",
            "power in the bin, summed over stable loops",
            POWER,
            frame=REST_FRAME,
        ),
    )
    summary = (
        Variable(
            "n_radiating", POINT, "i8", "stable loops with a finite gamma, which alone are in the means"
        ),
        *_means({"gamma_stable": "gamma of the stable loops"}, units=POWER),
        *_means({"rocket_fraction_stable": "rocket fraction of the stable loops"}),
        *_means({"spectrum_stable": "power of a stable loop in the bin"}, "n_bin", units=POWER),
        Variable("gamma_distribution", (*POINT, "gamma_bin"), "f8", "share of the stable loops in the bin"),
    )
    bins: ClassVar = {N_BIN: BIN_EDGES, _GAMMA_BIN: _GAMMA_EDGES}

    def deduce(self, known: Arrays, gaps: np.ndarray) -> np.ndarray:
        return gaps & (known["verdict"] == Verdict.STABLE.value)

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        wanted = self.deduce(known, ~known[self.checksum.name])
        values, spectra = np.full((3, *wanted.shape), np.nan), np.zeros((*wanted.shape, len(BIN_EDGES)))
        for row, index in np.argwhere(wanted).tolist():
            found = loops.radiation(index, loops.loop(index))
            values[:, row, index] = _values(found)
            spectra[row, index] = np.nan_to_num(found._binned) * (
                known["weight"][index] if self.is_weighted else 1
            )
        return dict(zip((each.name for each in self.per_batch), (*values, spectra), strict=True))

    def tally(self, batches: Arrays) -> Sums:
        gamma = batches["gamma"]
        weights = np.isfinite(gamma) * (np.nan_to_num(batches["weight"]) if self.is_weighted else 1.0)
        sums = {"count": (weights > 0).sum(axis=(1, 2)), "histogram": _histogram(gamma, weights)}
        sums["rough"] = _count_rough(gamma, batches["gamma_error"])
        for name in ("gamma", "rocket_fraction"):
            sums[f"{name}_stable"] = sums_over_stable(batches[name], weights, by_batch=self.is_weighted)
        return sums | {"spectrum_stable": sums_over_batches(batches["spectrum_sum"], weights)}

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return _summary(sums, "")

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        return _rough_caveats(sums, config, "stable loops")


class DaughterRadiation(Measure):
    """More columns of the list of daughters."""

    name, per_batch = "daughter_radiation", _columns("daughter_", SLOT)
    can_be_named, implied_by = False, (("daughters", "radiation"),)
    summary = (
        Variable(
            "n_daughter_radiating", POINT, "i8", "final daughters of decided cascades, with a finite gamma"
        ),
        *_means({"daughter_gamma": "gamma of a final daughter"}, units=POWER),
        *_means({"daughter_rocket_fraction": "rocket fraction of a final daughter"}),
        *_means(
            {"lifetime": "lifetime of a loop's daughters, weighted by energy"},
            units="L/(G mu)",
            frame=DRAWN_FRAME,
        ),
        Variable(
            "daughter_gamma_distribution", (*POINT, "gamma_bin"), "f8", "share of the daughters in the bin"
        ),
    )

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        def describe(index: int, daughter: "Fragment") -> tuple[float, ...]:
            return _values(loops.radiation(index, daughter))

        return list_columns(self.per_batch, describe, loops, config, ~known[self.checksum.name])

    def tally(self, batches: Arrays) -> Sums:
        """A daughter of energy E lasts for E/(ΓGμ²) in the first loop's frame, whatever its speed."""
        gamma, share = batches["daughter_gamma"], batches["daughter_length"] / (2 * np.pi)
        finite = np.isfinite(gamma) & in_decided_cascade(batches)
        pairs = {
            "daughter_gamma": (gamma, finite),
            "daughter_rocket_fraction": (batches["daughter_rocket_fraction"], finite),
            "lifetime": (share**2 / gamma, share * finite),
        }
        sums = sums_by_parent(batches, {name: (np.where(finite, y, 0), x) for name, (y, x) in pairs.items()})
        sums["rough"] = _count_rough(np.where(finite, gamma, np.nan), batches["daughter_gamma_error"])
        return sums | {"count": finite.sum(axis=(1, 2)), "histogram": _histogram(gamma, finite * 1.0)}

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return _summary(sums, "daughter_")

    def caveats(self, sums: Arrays, config: Keys) -> list[str]:
        return _rough_caveats(sums, config, "daughters")


def daughters_spectra(
    loops: Drawn, config: Keys, wanted: np.ndarray
) -> Iterator[tuple[int, int, "Fragment", np.ndarray]]:
    """Each daughter of a decided cascade, after the row of its cutoff and the index of its parent."""
    for row, index in np.argwhere(wanted).tolist():
        if not loops.cascade(index, config.cutoffs[row], rejoin=config.rejoin).decided:
            continue
        for daughter in filter(None, loops.slots(index, config.cutoffs[row], rejoin=config.rejoin)):
            yield row, index, daughter, np.nan_to_num(loops.radiation(index, daughter)._binned)


class DaughterSpectrum(Measure):
    name = "daughter_spectrum"
    can_be_named, implied_by = False, (("daughters", "radiation"),)
    per_batch = (
        Variable(
            "daughter_spectrum_sum",
            (*POINT, "batch", "n_bin"),
            "f8",
            "power in the bin, summed over the daughters of decided cascades",
            POWER,
            frame=REST_FRAME,
        ),
    )
    summary = _means({"daughter_spectrum": "power of a final daughter in the bin"}, "n_bin", units=POWER)

    def compute(self, loops: Drawn, config: Keys, known: Arrays) -> Arrays:
        wanted = ~known[self.checksum.name]
        spectra = np.zeros((*wanted.shape, len(BIN_EDGES)))
        for row, index, _, spectrum in daughters_spectra(loops, config, wanted):
            spectra[row, index] += spectrum
        return {"daughter_spectrum_sum": spectra}

    def tally(self, batches: Arrays) -> Sums:
        counted = np.isfinite(batches["daughter_gamma"]) & in_decided_cascade(batches)
        return {"daughter_spectrum": sums_over_batches(batches["daughter_spectrum_sum"], counted * 1.0)}

    def summarise(self, sums: Arrays, config: Keys) -> Arrays:
        return _summary(sums, "daughter_")
