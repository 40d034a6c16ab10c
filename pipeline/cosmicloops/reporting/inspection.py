"""`Inspection`, which holds the results of inspecting one loop and formats them as text or as JSON."""

import json
import math
import textwrap
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosmicloops.loops.interface import AnyLoop, piece_of
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.cascade.history import Cascade
from cosmicloops.physics.crossings import Crossing, Findings
from cosmicloops.physics.cusps import Cusp
from cosmicloops.physics.radiation.power import Radiation, radiation_of
from cosmicloops.reporting.content import aligned, with_error

_NOTE_WIDTH = 100  # Notes are wrapped to this many characters.


@dataclass(frozen=True, repr=False)
class Inspection:
    """The results of `inspect` for one loop. Printing it gives the same text as ``cosmicloops inspect``.

    Attributes
    ----------
    loop : AnyLoop
        The loop that was examined.
    cutoff : float
        The cutoff that was used, in units of σ.
    verdict : Verdict
        Whether the loop crosses itself.
    crossings : Findings of Crossing
        The loop's crossings in one period.
    cusps : Findings of Cusp
        The loop's cusps in one period.
    cascade : Cascade or None
        The loop's fragmentation, or None if neither the daughters nor their tree were requested.

    Examples
    --------
    >>> found = cl.inspect(cl.turok_loop(0.3, 2.0))
    >>> len(found.crossings), len(found.cusps), round(found.radiation.gamma)
    (0, 2, 47)
    """

    loop: AnyLoop
    cutoff: float
    verdict: Verdict
    crossings: Findings[Crossing]
    cusps: Findings[Cusp]
    cascade: Cascade | None

    @cached_property
    def radiation(self) -> Radiation:
        """The loop's `Radiation`, computed on first use to 1%, or as accurately as a few seconds allow."""
        return radiation_of(piece_of(self.loop), rtol=0.01, patience=0.15)

    def to_json(self) -> str:
        """Return all the results as JSON, as ``cosmicloops inspect --json`` does.

        Returns
        -------
        str
            One JSON object. Its lengths and times are in units of σ.

        Examples
        --------
        >>> import json
        >>> json.loads(cl.inspect(cl.turok_loop(0.3, 2.0)).to_json())["verdict"]
        'stable'
        """
        _, properties = self.loop._description()
        record: dict[str, Any] = {
            **properties,
            "length": self.loop.length,
            "scale": self.loop.scale,
            "rest_length": self.loop.rest_length,
            "velocity": self.loop.velocity.tolist(),
            "cutoff": self.cutoff,
            "verdict": self.verdict.name.lower(),
        }
        for name, findings in (("crossings", self.crossings), ("cusps", self.cusps)):
            record[name] = [_as_json(item) for item in findings]
            record[f"{name}_complete"] = findings.complete
            if findings.note:
                record[f"{name}_note"] = findings.note
        record |= _radiation_record(self.radiation)
        if self.cascade:
            record |= _cascade_record(self.cascade)
        return json.dumps(record, indent=2)

    def __repr__(self) -> str:
        title, properties = self.loop._description()
        lines = [f"{title}: {self.verdict.name.lower()} at cutoff {self.cutoff:g}, by the exact method"]
        # `moved` is the largest change made to any tangent in correcting the rounding of the loop's numbers.
        if properties.get("moved"):
            lines.append(f"Undoing its rounding moved no tangent by more than {properties['moved']:.2g}.")
        if self.loop.scale != 1:
            lines.append(
                f"Physical length {self.loop.length * self.loop.scale:.6g}. Lengths and times here are in "
                f"units of σ, which is {self.loop.scale:.6g} of that unit."
            )
        lines += _crossing_lines(self.crossings)
        lines += _cusp_lines(self.cusps)
        if self.cusps and np.round(self.loop.velocity, decimals=4).any():
            lines.append(
                "The loop moves. Of these columns, only strength and beam width are in its rest frame."
            )
        lines += ["", *_radiation_lines(self.radiation)]
        if self.cascade:
            lines += _daughter_lines(self.cascade)
        return "\n".join(lines)


def _as_json(item: Crossing | Cusp) -> dict[str, Any]:
    """Return the fields of a crossing or a cusp. Non-finite values become None, as JSON cannot hold them."""
    return {name: value if np.isfinite(value).all() else None for name, value in asdict(item).items()}


def _radiation_record(radiation: Radiation) -> dict[str, Any]:
    """Return the radiation's fields for JSON. The numbers are all None if Γ is not finite."""
    record: dict[str, Any] = {}
    is_finite = math.isfinite(radiation.gamma)
    for name in ("gamma", "gamma_error", "rocket", "rocket_error"):
        record[name] = np.asarray(getattr(radiation, name)).tolist() if is_finite else None
    if radiation.note:
        record["radiation_note"] = radiation.note
    return record


def _cascade_record(cascade: Cascade) -> dict[str, Any]:
    record: dict[str, Any] = {"cascade_decided": cascade.decided}
    if cascade.note:
        record["cascade_note"] = cascade.note
    if cascade.joins:
        record["joins"] = [
            {"t": join.t, "lengths": [parent.length for parent in join.parents]} for join in cascade.joins
        ]
    record["daughters"] = [
        {
            "length": daughter.length,
            "kinks": daughter.kinks,
            "segments": daughter.segments,
            "generation": daughter.generation,
            "birth": daughter.birth,
            "velocity": daughter.velocity.tolist(),
            "verdict": daughter.verdict.name.lower(),
        }
        for daughter in cascade.daughters
    ]
    return record


def _crossing_lines(crossings: Findings[Crossing]) -> list[str]:
    rows = []
    for crossing in crossings:
        values = (crossing.t, crossing.sigma1, crossing.sigma2, crossing.separation)
        rows.append([f"{value:.6f}" for value in values])
    headings = ["t", "σ", "σ′", "separation"]
    return _section("Crossings in a period", headings, rows, crossings.note, complete=crossings.complete)


def _cusp_lines(cusps: Findings[Cusp]) -> list[str]:
    rows = []
    for cusp in cusps:
        coordinates = [f"{cusp.t:.6f}", f"{cusp.sigma:.6f}"]
        direction = " ".join(f"{x:+.4f}" for x in cusp.direction)
        curvatures = [f"{cusp.a_curvature:.4f}", f"{cusp.b_curvature:.4f}"]
        beam = ["-" if math.isnan(value) else f"{value:.4f}" for value in (cusp.strength, cusp.beam_width)]
        rows.append([*coordinates, direction, *curvatures, *beam])
    headings = ["t", "σ", "direction", "|a″|", "|b″|", "strength", "beam width"]
    return _section("Cusps in a period", headings, rows, cusps.note, complete=cusps.complete)


def _radiation_lines(radiation: Radiation) -> list[str]:
    if not math.isfinite(radiation.gamma):
        return textwrap.wrap(f"Radiation: {radiation.note}", _NOTE_WIDTH)
    rocket_fraction = float(np.linalg.norm(radiation.rocket)) / radiation.gamma
    rocket = with_error(rocket_fraction, radiation.rocket_error / radiation.gamma)
    gamma = with_error(radiation.gamma, radiation.gamma_error)
    lines = [f"Radiation, with 95% errors: Γ = {gamma}, rocket fraction {rocket}"]
    if radiation.note:
        lines += textwrap.wrap(f"{radiation.note} In Python, cl.radiation tries for longer.", _NOTE_WIDTH)
    return lines


def _daughter_lines(cascade: Cascade) -> list[str]:
    rows = [
        [
            str(number),
            f"{daughter.length:.6f}",
            f"{np.linalg.norm(daughter.velocity):.4f}",
            str(daughter.kinks),
            str(daughter.generation),
            f"{daughter.birth:.6f}",
            daughter.verdict.name.lower(),
        ]
        for number, daughter in enumerate(cascade.daughters)
    ]
    headings = ["daughter", "length", "speed", "kinks", "generation", "birth", "verdict"]
    title = "Final daughters"
    if cascade.joins:
        title += ", after 1 join" if len(cascade.joins) == 1 else f", after {len(cascade.joins)} joins"
    note = f"The cascade is undecided: {cascade.note}" if cascade.note else ""
    frame_note = (
        "Speeds are in units of c. They and the lengths are in the frame of the first loop's coordinates."
    )
    return [*_section(title, headings, rows, note), frame_note]


def _section(
    title: str, headings: list[str], rows: list[list[str]], note: str, *, complete: bool = True
) -> list[str]:
    """Return the lines of one section: a blank line, a title with the number of rows, a note and a table.

    If `complete` is false, the title warns that the search may have missed some rows.
    """
    caveat = "" if complete else " proved; the loop is degenerate or nearly so, and there may be more"
    lines = ["", f"{title}: {len(rows)}{caveat}", *textwrap.wrap(note, _NOTE_WIDTH)]
    if rows:
        lines += aligned(headings, rows)
    return lines
