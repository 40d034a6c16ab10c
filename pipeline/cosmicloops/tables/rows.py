"""The rows of one loop. The measures are those of a sweep, given a batch that holds this loop alone."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from cosmicloops.loops.interface import AnyLoop
from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.base import Measure
from cosmicloops.measures.drawn import Drawn
from cosmicloops.measures.lives import LifeBook, WantedLife
from cosmicloops.measures.registry import measures_for
from cosmicloops.measures.variables import Variable
from cosmicloops.physics.crossings import batch_verdicts
from cosmicloops.physics.why_undecided import why_undecided
from cosmicloops.study.config import Config
from cosmicloops.study.cusp_table import CUSP_COLUMNS, cusp_rows
from cosmicloops.usercode.calling import Caller, read_values
from cosmicloops.usercode.error_location import UserCodeError
from cosmicloops.usercode.records import short_name

Row = dict[str, Any]
RowKind = Literal["loops", "daughters", "cusps"]

_OF_ANY_LOOP = ("length", "rest_length", "velocity_x", "velocity_y", "velocity_z", "speed", "verdict")
_OF_A_DAUGHTER = ("daughter", "kinks", "generation", "birth")
_POWER_OF_LENGTH = {"rad": 1, "rad^2": 2}  # by units


class RowMaker:
    """Lengths and times are in the unit that each loop came in."""

    def __init__(self, config: Config, kind: RowKind) -> None:
        self.config, self._kind, (self._cutoff,) = config, kind, config.cutoffs
        # Rejoining implies these measures of the parents, and a row for a daughter has no use for them.
        unwanted = ("fragments", "joins") if config.rejoin and kind == "daughters" else ()
        self._measures = [
            each() for each in measures_for(config.measure) if _per_loop(each) and each.name not in unwanted
        ]
        measured = [variable.name for measure in self._measures for variable in _per_loop(measure)]
        more = {"loops": (), "daughters": _OF_A_DAUGHTER, "cusps": CUSP_COLUMNS}[kind]
        self.columns = list(dict.fromkeys(["source", *_OF_ANY_LOOP, *more, *measured]))

    def rows_of(self, loop: AnyLoop, lives: LifeBook) -> list[Row]:
        """They are not whole if the book turns out to lack any lives."""
        drawn = _alone(loop, lives)
        rejoin = self.config.rejoin
        trouble = drawn.cascade(0, self._cutoff, rejoin=True).why_undecided if rejoin else ""
        note = trouble and f"The cascade is undecided: {trouble}"
        if self._kind == "daughters":
            return [
                self._row(_alone(each, lives), each.verdict, note)
                | dict(
                    zip(
                        _OF_A_DAUGHTER,
                        (number, each.kinks, each.generation, each.birth * each.scale),
                        strict=True,
                    )
                )
                for number, each in enumerate(drawn.cascade(0, self._cutoff, rejoin=rejoin).daughters)
            ]
        row = self._row(drawn, Verdict(batch_verdicts([loop], [self._cutoff], "exact", 0)[0, 0]), note)
        return [row | cusp for cusp in cusp_rows(loop, loop.scale)] if self._kind == "cusps" else [row]

    def _row(self, drawn: Drawn, verdict: Verdict, note: str) -> Row:
        loop = drawn.loop(0)
        velocity = loop.velocity.tolist()
        values = (
            loop.length * loop.scale,
            loop.rest_length * loop.scale,
            *velocity,
            math.hypot(*velocity),
            str(verdict),
        )
        row: Row = dict(zip(_OF_ANY_LOOP, values, strict=True))
        notes = [note or (why_undecided(loop, self._cutoff) if verdict == Verdict.UNDECIDED else "")]
        for measure in self._measures:
            row |= self._built_in(measure, drawn)
        if "radiation" in self.config.measure:
            notes.append(drawn.radiation(0, loop).note)
        if "evaporation" in self.config.measure:
            notes.append(drawn.lives.life_of(loop, self.config.life_segments, WantedLife(0))["note"])
        return row | dict(self._users(loop)) | {"note": " ".join(filter(None, notes)) or None}

    def _built_in(self, measure: Measure, drawn: Drawn) -> Row:
        """The loop is passed off as stable, so that a measure of the stable loops takes it whatever it is."""
        variables, scale = _per_loop(measure), drawn.loop(0).scale
        known = {each.name: np.full((1,) * (len(each.dims) - 2), each.blank, float) for each in variables}
        known[measure.checksum.name] = np.zeros_like(known[variables[0].name], bool)
        found = measure.compute(drawn, self.config, known | {"verdict": np.array([[Verdict.STABLE.value]])})
        return {each.name: _cell(each, found[each.name].item(), scale) for each in variables}

    def _users(self, loop: AnyLoop) -> Iterator[tuple[str, Any]]:
        """A function that fails on one loop costs only its own cells."""
        errors, taken = [], {*self.columns, "note", "error"}
        for name, _ in self.config.named_functions:
            with self.config.code.active():
                call = Caller(self.config.code.function(name), lambda _: "this loop")
                try:
                    values = read_values(call, 0, short_name(name), call(0, loop))
                except UserCodeError as error:
                    errors.append(str(error))
                    continue
            for key, value in values.items():
                column = str(key)
                while column in taken:
                    column = f"{short_name(name) if key != short_name(name) else 'my'}_{column}"
                taken.add(column)
                yield column, value
        yield "error", " ".join(errors) or None


def _alone(loop: AnyLoop, lives: LifeBook) -> Drawn:
    return Drawn(0, np.zeros(1, int), [loop], (0, 0), lives=lives)


def _per_loop(measure: Measure | type[Measure]) -> list[Variable]:
    return [each for each in measure.per_batch if each.dims[-1] == "loop"]


def _cell(variable: Variable, value: float, scale: float) -> float | str:
    if variable.dtype.startswith("f"):
        return value * scale ** _POWER_OF_LENGTH.get(variable.units or "", 0)
    if len(variable.flags) > 2:
        return variable.flags[int(value)]
    return bool(value) if variable.flags else int(value)
