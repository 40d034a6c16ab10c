"""What a sweep can measure."""

from cosmicloops.study.config import Config
from cosmicloops.study.measures.base import Measure
from cosmicloops.study.measures.cusps import Cusps
from cosmicloops.study.measures.daughters import Daughters
from cosmicloops.study.measures.fragments import Fragments
from cosmicloops.study.measures.guided import GuidedVerdicts, Weights
from cosmicloops.study.measures.quantities import Quantities
from cosmicloops.study.measures.verdicts import Verdicts

BUILT_IN = {measure.name: measure for measure in (Verdicts(), Cusps(), Daughters(), Fragments())}
_GUIDED = (GuidedVerdicts(), Weights())


def measures(config: Config) -> list[Measure]:
    """The verdicts come first, as the others may use them."""
    ours: list[Measure] = [BUILT_IN[name] for name in ("verdict", *config.measure) if name in BUILT_IN]
    if config.is_guided:
        ours[:1] = _GUIDED
    return [
        *ours,
        *(
            Quantities(record, is_weighted=config.is_guided)
            for record in config.functions
            if record.role != "family"
        ),
    ]
