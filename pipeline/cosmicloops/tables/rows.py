"""The settings of a table, and the computation of each loop's rows from the quantities that sweeps use."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self, cast

from pydantic import Field, field_validator, model_validator

from cosmicloops.config.keys import LifeSegments, Name
from cosmicloops.config.settings import MeasureSettings
from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.lorentz import relative_speed
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.lives import LifeCache
from cosmicloops.measures.registry import quantities_for
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.variables import Variable
from cosmicloops.physics.cascade.rule import CascadeRule
from cosmicloops.physics.crossings import batch_verdicts
from cosmicloops.physics.cusp_search import cusp_rows_of
from cosmicloops.physics.degeneracy import why_undecided
from cosmicloops.physics.evaporation.stages import DEFAULT_SEGMENTS
from cosmicloops.study.config import check_distinct_functions, check_measure_names, measure_names_for_rule
from cosmicloops.study.cusp_table import BURST_COLUMNS, CUSP_COLUMNS, cusp_rows
from cosmicloops.support.settings import Listed, Settings
from cosmicloops.usercode.calling import Caller, read_values
from cosmicloops.usercode.records import Role, as_numbers, is_user_defined, short_name
from cosmicloops.usercode.tracebacks import UserCodeError

Row = dict[str, Any]
RowKind = Literal["loops", "daughters", "cusps"]

_COMMON_COLUMNS = ("length", "rest_length", "velocity_x", "velocity_y", "velocity_z", "speed", "verdict")
_DAUGHTER_COLUMNS = ("daughter", "kinks", "generation", "birth")
# The exponent of length in each unit, for rescaling values. Lengths in units of σ are labelled as radians.
_POWER_OF_LENGTH = {"rad": 1, "rad^2": 2}


class TableSettings(Settings):
    """The settings of a table, which take the place of a sweep's config."""

    measure: Annotated[tuple[Name, ...], Listed] = ()
    cutoff: float
    rule: CascadeRule
    evaporation_segments: LifeSegments | None = None
    code: Any = Field(default=None, exclude=True, repr=False)  # the `UserCode` of any user's functions

    @field_validator("measure")
    @classmethod
    def _known_measures(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if "background" in names:
            raise ValueError("background is for sweeps; give a list of your loops' radiation to background")
        check_measure_names(names, "measure")
        # A row cannot hold a list of daughters, so replace `daughters` with `fragments`, which counts them.
        return tuple("fragments" if name == "daughters" else name for name in names)

    @model_validator(mode="after")
    def _measures_agree(self) -> Self:
        # The model is frozen, so the field is set through `vars`.
        vars(self)["measure"] = measure_names_for_rule(self.measure, self.rule, vars(self))
        check_distinct_functions(self.named_functions)
        return self

    @property
    def named_functions(self) -> list[tuple[str, Role]]:
        return [(name, "measure") for name in self.measure if is_user_defined(name)]

    @property
    def settings(self) -> MeasureSettings:
        return MeasureSettings(self.rule, self.evaporation_segments or DEFAULT_SEGMENTS)


class RowMaker:
    """The object that lists a table's columns, and computes the rows for each loop.

    A *subject* (measures/subject.py) is a loop in the form in which a quantity takes it.

    Lengths and times are converted from units of σ to the unit in which each loop was given.
    """

    def __init__(self, config: TableSettings, kind: RowKind) -> None:
        self.config = config
        self._kind = kind
        self._cutoff = config.cutoff
        self._quantities = [each for each in quantities_for(config.measure) if each.is_in_tables]
        if kind == "daughters":
            # The measures that the cascade rule implies describe a parent's cascade, and not one daughter.
            self._quantities = [each for each in self._quantities if each.name not in config.rule.measures]
        # A cell holds one value, so the quantities' arrays, which have `dims`, are left out.
        measured = [each.name for quantity in self._quantities for each in quantity.columns if not each.dims]
        kind_columns = {"loops": (), "daughters": _DAUGHTER_COLUMNS, "cusps": CUSP_COLUMNS}[kind]
        self.columns = list(dict.fromkeys(["source", *_COMMON_COLUMNS, *kind_columns, *measured]))

    def subject_of(self, loop: AnyLoop, lives: LifeCache) -> Subject:
        return Subject(loop, self.config.settings, lives, cutoff=self._cutoff)

    def rows_of(self, loop: AnyLoop, lives: LifeCache) -> list[Row]:
        """Return the rows for one loop.

        If a quantity needs a life (an evaporation) that `lives` does not hold, that life is recorded in
        `lives.missing`, and the cells that depend on it are left blank.
        """
        subject = self.subject_of(loop, lives)
        # A rule with `changes` from the default is one with rejoining, and its tables always have cascades.
        reason = subject.cascade.why_undecided if self.config.rule.changes else ""
        note = f"The cascade is undecided: {reason}" if reason else ""
        if self._kind == "daughters":
            return [self._row_of_daughter(each, loop, note) for each in subject.daughters]
        verdicts = batch_verdicts([loop], [self._cutoff], method="exact", grid_points=0)
        verdict = Verdict(verdicts[0, 0])  # There is one cutoff and one loop.
        row = self._row(subject, verdict, note)
        if self._kind != "cusps":
            return [row]
        # If a user's quantity has the same name as one of the `BURST_COLUMNS`, keep the user's value.
        user_cells = {name: row[name] for name in BURST_COLUMNS if name in row}
        return [row | cusp | user_cells for cusp in cusp_rows(loop, loop.scale)]

    def _row_of_daughter(self, subject: Subject, parent: AnyLoop, note: str) -> Row:
        daughter = cast(Fragment, subject.loop)
        values = (
            subject.loop_id.daughter,  # its number among the parent's final daughters
            daughter.kinks,
            daughter.generation,
            daughter.birth * daughter.scale,
        )
        daughter_cells = dict(zip(_DAUGHTER_COLUMNS, values, strict=True))
        row = self._row(subject, daughter.verdict, note) | daughter_cells
        cusps = cusp_rows_of(piece_of(daughter))
        newer_cells = {
            "segments": daughter.segments,
            "cusps": float(len(cusps.rows)) if cusps.complete else math.nan,
            "stable": daughter.verdict == Verdict.STABLE,
            "relative_speed": float(relative_speed(daughter.velocity, parent.velocity)),
            "n_cusps": len(cusps.rows),
            "cusps_complete": cusps.complete,
        }
        # These columns were added in a later version, so each is left out if one of the user's quantities
        # already has its name.
        return row | {name: value for name, value in newer_cells.items() if name not in row}

    def _row(self, subject: Subject, verdict: Verdict, note: str) -> Row:
        """Return the cells that every kind of row has, including the measures and the notes."""
        loop = subject.loop
        velocity = loop.velocity.tolist()
        values = (
            loop.length * loop.scale,
            loop.rest_length * loop.scale,
            *velocity,
            math.hypot(*velocity),
            str(verdict),
        )
        row: Row = dict(zip(_COMMON_COLUMNS, values, strict=True))
        for quantity in self._quantities:
            measured = quantity.of(subject)
            scalar_columns = [each for each in quantity.columns if not each.dims]
            row |= {each.name: _cell(each, measured.get(each.name), loop.scale) for each in scalar_columns}
        if not note and verdict == Verdict.UNDECIDED:
            note = why_undecided(loop, self._cutoff)
        quantity_notes = [quantity.note(subject) for quantity in reversed(self._quantities)]
        notes = [note, *quantity_notes]
        row.update(self._user_cells(loop))
        row["note"] = " ".join(filter(None, notes)) or None
        return row

    def _user_cells(self, loop: AnyLoop) -> Iterator[tuple[str, Any]]:
        """Yield a pair (column name, value) for each number that the user's functions return.

        The last pair is the column "error", with the messages of any functions that failed. A function that
        fails on this loop loses only its own cells. A column name that is already taken gets the function's
        name as a prefix, or "my" if the column is named after the function.
        """
        number = 0  # A `Caller` uses a loop's number only in messages, which here always say "this loop".
        errors = []
        taken = {*self.columns, "note", "error"}
        for name, _ in self.config.named_functions:
            with self.config.code.active():
                call = Caller(self.config.code.function(name), place=lambda _: "this loop")
                try:
                    result = call(number, loop)
                    values = read_values(call, number, short_name(name), result)
                except UserCodeError as error:
                    errors.append(str(error))
                    continue
            for key, value in as_numbers(values).items():
                column = str(key)
                prefix = "my" if key == short_name(name) else short_name(name)
                while column in taken:
                    column = f"{prefix}_{column}"
                taken.add(column)
                yield column, value
        yield "error", " ".join(errors) or None


def _cell(column: Variable, value: Any, scale: float) -> float | str | None:
    """Return a value in the form in which a table shows it.

    Lengths are converted with the factor `scale`. A column of integer codes has their names in `flags`. A
    code becomes a boolean if the column has two codes, and becomes its name if the column has more.
    """
    is_float = column.dtype.startswith("f")
    if is_float:
        if value is None:
            return math.nan
        power = _POWER_OF_LENGTH.get(column.units or "", 0)
        return float(value) * scale**power
    if value is None:
        return None
    if len(column.flags) > 2:
        return column.flags[int(value)]
    return bool(value) if column.flags else int(value)
