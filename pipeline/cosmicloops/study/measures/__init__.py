"""What a sweep can measure."""

from cosmicloops.study.config import Config
from cosmicloops.study.measures.base import Measure
from cosmicloops.study.measures.cusps import Cusps
from cosmicloops.study.measures.daughters import Daughters
from cosmicloops.study.measures.fragments import Fragments
from cosmicloops.study.measures.guided import GuidedVerdicts, Weights
from cosmicloops.study.measures.quantities import Quantities
from cosmicloops.study.measures.radiation import DaughterRadiation, DaughterSpectrum, StableRadiation
from cosmicloops.study.measures.verdicts import Verdicts

_IMPLIED = (DaughterRadiation(), DaughterSpectrum())  # by radiation and daughters together
BUILT_IN = {
    each.name: each for each in (Verdicts(), Cusps(), Daughters(), Fragments(), StableRadiation(), *_IMPLIED)
}
_GUIDED = {each.name: each for each in (GuidedVerdicts(), Weights(), StableRadiation(is_weighted=True))}


def measures(config: Config) -> list[Measure]:
    """The verdicts and weights come first, as the others may use them."""
    known = BUILT_IN | _GUIDED if config.is_guided else BUILT_IN
    ours = [known[name] for name in ("verdict", "weight", *config.measure) if name in known]
    ours += _IMPLIED if {"radiation", "daughters"} <= {*config.measure} else ()
    users = (each for each in config.functions if each.role != "family")
    return [*ours, *(Quantities(record, is_weighted=config.is_guided) for record in users)]
