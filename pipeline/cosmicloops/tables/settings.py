"""What a table is to measure. These are the few keys of a sweep that make sense for any loop."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from cosmicloops.config.keys import LifeSegments, Name
from cosmicloops.config.settings import MeasureSettings
from cosmicloops.physics.cascade.rule import CascadeRule
from cosmicloops.physics.evaporation.stages import USUAL_SEGMENTS
from cosmicloops.study.config import check_distinct, check_measure_names, names_under_rule
from cosmicloops.support.settings import Listed, Settings
from cosmicloops.usercode.records import Role, is_users


class TableSettings(Settings):
    measure: Annotated[tuple[Name, ...], Listed] = ()
    cutoff: float
    rule: CascadeRule
    evaporation_segments: LifeSegments | None = None
    code: Any = Field(None, exclude=True, repr=False)

    @field_validator("measure")
    @classmethod
    def _known_measures(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if "background" in names:
            raise ValueError("background is for sweeps; give a list of your loops' radiation to background")
        check_measure_names(names, "measure")
        # A row has no room for a list of daughters, so it counts them.
        return tuple("fragments" if name == "daughters" else name for name in names)

    @model_validator(mode="after")
    def _measures_agree(self) -> Self:
        vars(self)["measure"] = names_under_rule(self.measure, self.rule, vars(self))
        check_distinct(self.named_functions)
        return self

    @property
    def named_functions(self) -> list[tuple[str, Role]]:
        return [(name, "measure") for name in self.measure if is_users(name)]

    @property
    def settings(self) -> MeasureSettings:
        return MeasureSettings(self.rule, self.evaporation_segments or USUAL_SEGMENTS)
