"""What a sweep can measure."""

from cosmicloops.study.config import Config
from cosmicloops.study.measures.base import Measure
from cosmicloops.study.measures.cusps import Cusps
from cosmicloops.study.measures.daughters import Daughters
from cosmicloops.study.measures.fragments import Fragments
from cosmicloops.study.measures.quantities import Quantities
from cosmicloops.study.measures.verdicts import Verdicts

BUILT_IN = {measure.name: measure for measure in (Verdicts(), Cusps(), Daughters(), Fragments())}


def measures(config: Config) -> list[Measure]:
    """The verdicts come first, as the others may use them."""
    ours = [BUILT_IN[name] for name in ("verdict", *config.measure) if name in BUILT_IN]
    return [*ours, *(Quantities(record) for record in config.functions if record.role != "family")]
