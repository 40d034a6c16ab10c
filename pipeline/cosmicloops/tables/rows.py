"""What a table is to measure, and the rows of one loop. The quantities are those of a sweep."""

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
from cosmicloops.measures.lives import LifeBook
from cosmicloops.measures.registry import quantities_for
from cosmicloops.measures.subject import Subject
from cosmicloops.measures.variables import Variable
from cosmicloops.physics.cascade.rule import CascadeRule
from cosmicloops.physics.crossings import batch_verdicts
from cosmicloops.physics.cusp_search import cusp_rows_of
from cosmicloops.physics.degeneracy import why_undecided
from cosmicloops.physics.evaporation.stages import USUAL_SEGMENTS
from cosmicloops.study.config import check_distinct, check_measure_names, names_under_rule
from cosmicloops.study.cusp_table import BURST_COLUMNS, CUSP_COLUMNS, cusp_rows
from cosmicloops.support.settings import Listed, Settings
from cosmicloops.usercode.calling import Caller, read_values
from cosmicloops.usercode.records import Role, as_numbers, is_users, short_name
from cosmicloops.usercode.tracebacks import UserCodeError

Row = dict[str, Any]
RowKind = Literal["loops", "daughters", "cusps"]

_OF_ANY_LOOP = ("length", "rest_length", "velocity_x", "velocity_y", "velocity_z", "speed", "verdict")
_OF_A_DAUGHTER = ("daughter", "kinks", "generation", "birth")
_POWER_OF_LENGTH = {"rad": 1, "rad^2": 2}  # the power of length in each unit


class TableSettings(Settings):
    """The settings of a table, which take the place of a sweep's config."""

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


class RowMaker:
    """The columns of a table, and the means to fill them for each loop.

    Lengths and times are in the unit that each loop came in.
    """

    def __init__(self, config: TableSettings, kind: RowKind) -> None:
        self.config = config
        self._kind = kind
        self._cutoff = config.cutoff
        self._quantities = [each for each in quantities_for(config.measure) if each.is_in_tables]
        if kind == "daughters":  # The measures that the rule implies are for the parents only.
            self._quantities = [each for each in self._quantities if each.name not in config.rule.measures]
        measured = [each.name for quantity in self._quantities for each in quantity.columns if not each.dims]
        more = {"loops": (), "daughters": _OF_A_DAUGHTER, "cusps": CUSP_COLUMNS}[kind]
        self.columns = list(dict.fromkeys(["source", *_OF_ANY_LOOP, *more, *measured]))

    def subject_of(self, loop: AnyLoop, lives: LifeBook) -> Subject:
        return Subject(loop, self.config.settings, lives, cutoff=self._cutoff)

    def rows_of(self, loop: AnyLoop, lives: LifeBook) -> list[Row]:
        """Return the rows for one source.

        If a life is needed that the book `lives` lacks, the book notes it, and its cells are left blank.
        """
        subject = self.subject_of(loop, lives)
        trouble = subject.cascade.why_undecided if self.config.rule.changes else ""
        note = f"The cascade is undecided: {trouble}" if trouble else ""
        if self._kind == "daughters":
            return [self._row_of_daughter(each, loop, note) for each in subject.daughters]
        verdict = Verdict(batch_verdicts([loop], [self._cutoff], "exact", 0)[0, 0])
        row = self._row(subject, verdict, note)
        if self._kind != "cusps":
            return [row]
        # If the user has a quantity with the name of a burst's column, the user's value is kept.
        users = {name: row[name] for name in BURST_COLUMNS if name in row}
        return [row | cusp | users for cusp in cusp_rows(loop, loop.scale)]

    def _row_of_daughter(self, subject: Subject, first: AnyLoop, note: str) -> Row:
        daughter = cast(Fragment, subject.loop)
        values = (
            subject.whose.daughter,
            daughter.kinks,
            daughter.generation,
            daughter.birth * daughter.scale,
        )
        row = self._row(subject, daughter.verdict, note) | dict(zip(_OF_A_DAUGHTER, values, strict=True))
        cusps = cusp_rows_of(piece_of(daughter))
        later = {
            "segments": daughter.segments,
            "cusps": float(len(cusps.rows)) if cusps.complete else math.nan,
            "stable": daughter.verdict == Verdict.STABLE,
            "relative_speed": float(relative_speed(daughter.velocity, first.velocity)),
            "n_cusps": len(cusps.rows),
            "cusps_complete": cusps.complete,
        }
        # A later column is left out if a quantity of the user's has the same name.
        return row | {name: value for name, value in later.items() if name not in row}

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
        row: Row = dict(zip(_OF_ANY_LOOP, values, strict=True))
        for quantity in self._quantities:
            found = quantity.of(subject)
            numbers = [each for each in quantity.columns if not each.dims]
            row |= {each.name: _cell(each, found.get(each.name), loop.scale) for each in numbers}
        if not note and verdict == Verdict.UNDECIDED:
            note = why_undecided(loop, self._cutoff)
        notes = [note, *(quantity.note(subject) for quantity in reversed(self._quantities))]
        row.update(self._users(loop))
        row["note"] = " ".join(filter(None, notes)) or None
        return row

    def _users(self, loop: AnyLoop) -> Iterator[tuple[str, Any]]:
        """Yield the column and the value of each number that the user's functions give, and then any errors.

        If a function fails on this loop, only its own cells are lost. A name that is already taken gets a
        prefix.
        """
        errors = []
        taken = {*self.columns, "note", "error"}
        for name, _ in self.config.named_functions:
            with self.config.code.active():
                call = Caller(self.config.code.function(name), lambda _: "this loop")
                try:
                    values = read_values(call, 0, short_name(name), call(0, loop))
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
    """Return a value as a table shows it. Lengths are multiplied by `scale`, and codes become their names."""
    if column.dtype.startswith("f"):
        if value is None:
            return math.nan
        power = _POWER_OF_LENGTH.get(column.units or "", 0)
        return float(value) * scale**power
    if value is None:
        return None
    if len(column.flags) > 2:
        return column.flags[int(value)]
    return bool(value) if column.flags else int(value)
