"""What is known of one loop, as text and as JSON."""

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


@dataclass(frozen=True, repr=False)
class Inspection:
    """What `inspect` has found out about one loop. It prints as the command ``cosmicloops inspect`` does.

    Attributes
    ----------
    loop : AnyLoop
        The loop that was examined.
    cutoff : float
        The cutoff that was used, in units of σ.
    verdict : Verdict
        Whether the loop crosses itself.
    crossings : Findings of Crossing
        Its crossings in one period.
    cusps : Findings of Cusp
        Its cusps in one period.
    cascade : Cascade or None
        Its fragmentation, if the daughters or their tree were asked for.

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
        """The loop's `Radiation`, to 1% or as well as a few seconds allow. It is computed on first use."""
        return radiation_of(piece_of(self.loop), 0.01, patience=0.15)

    def to_json(self) -> str:
        """Give all that was found as JSON, as ``cosmicloops inspect --json`` does.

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
        record: dict[str, Any] = {
            **self.loop._description()[1],
            "length": self.loop.length,
            "scale": self.loop.scale,
            "rest_length": self.loop.rest_length,
            "velocity": self.loop.velocity.tolist(),
            "cutoff": self.cutoff,
            "verdict": self.verdict.name.lower(),
        }
        for name, findings in (("crossings", self.crossings), ("cusps", self.cusps)):
            record |= {name: [_as_json(item) for item in findings], f"{name}_complete": findings.complete}
            record |= {f"{name}_note": findings.note} if findings.note else {}
        found = self.radiation
        names = ("gamma", "gamma_error", "rocket", "rocket_error")
        record |= {
            name: np.asarray(getattr(found, name)).tolist() if found.gamma < math.inf else None
            for name in names
        }
        record |= {"radiation_note": found.note} if found.note else {}
        if self.cascade:
            record["cascade_decided"] = self.cascade.decided
            record |= {"cascade_note": self.cascade.note} if self.cascade.note else {}
            if self.cascade.joins:
                record["joins"] = [
                    {"t": join.t, "lengths": [parent.length for parent in join.parents]}
                    for join in self.cascade.joins
                ]
            record["daughters"] = [
                {name: getattr(each, name) for name in ("length", "kinks", "segments", "generation", "birth")}
                | {"velocity": each.velocity.tolist(), "verdict": each.verdict.name.lower()}
                for each in self.cascade.daughters
            ]
        return json.dumps(record, indent=2)

    def __repr__(self) -> str:
        title, facts = self.loop._description()
        lines = [f"{title}: {self.verdict.name.lower()} at cutoff {self.cutoff:g}, by the exact method"]
        if moved := facts.get("moved"):
            lines.append(f"Undoing its rounding moved no tangent by more than {moved:.2g}.")
        if self.loop.scale != 1:
            lines.append(
                f"Physical length {self.loop.length * self.loop.scale:.6g}. Lengths and times here are in "
                f"units of σ, which is {self.loop.scale:.6g} of that unit."
            )
        crossings = [
            [f"{value:.6f}" for value in (c.t, c.sigma1, c.sigma2, c.separation)] for c in self.crossings
        ]
        lines += _section(
            "Crossings in a period",
            self.crossings.complete,
            ["t", "σ", "σ′", "separation"],
            crossings,
            self.crossings.note,
        )
        cusps = [
            [
                f"{c.t:.6f}",
                f"{c.sigma:.6f}",
                " ".join(f"{x:+.4f}" for x in c.direction),
                f"{c.a_curvature:.4f}",
                f"{c.b_curvature:.4f}",
                *("-" if math.isnan(each) else f"{each:.4f}" for each in (c.strength, c.beam_width)),
            ]
            for c in self.cusps
        ]
        lines += _section(
            "Cusps in a period",
            self.cusps.complete,
            ["t", "σ", "direction", "|a″|", "|b″|", "strength", "beam width"],
            cusps,
            self.cusps.note,
        )
        if cusps and np.round(self.loop.velocity, 4).any():
            lines.append(
                "The loop moves. Of these columns, only strength and beam width are in its rest frame."
            )
        lines += ["", *_radiation_lines(self.radiation)]
        if self.cascade:
            daughters = [
                [
                    str(number),
                    f"{d.length:.6f}",
                    f"{np.linalg.norm(d.velocity):.4f}",
                    str(d.kinks),
                    str(d.generation),
                    f"{d.birth:.6f}",
                    d.verdict.name.lower(),
                ]
                for number, d in enumerate(self.cascade.daughters)
            ]
            header = ["daughter", "length", "speed", "kinks", "generation", "birth", "verdict"]
            joins = len(self.cascade.joins)
            title = f"Final daughters, after {joins} join{'s' * (joins > 1)}" if joins else "Final daughters"
            note = self.cascade.note and f"The cascade is undecided: {self.cascade.note}"
            lines += _section(title, True, header, daughters, note)
        return "\n".join(lines)


def _as_json(item: Crossing | Cusp) -> dict[str, Any]:
    """Return an item's fields, with None for any that is not finite, as JSON has no such numbers."""
    return {name: value if np.isfinite(value).all() else None for name, value in asdict(item).items()}


def _radiation_lines(found: Radiation) -> list[str]:
    if not found.gamma < math.inf:
        return textwrap.wrap(f"Radiation: {found.note}", 100)
    rocket = with_error(float(np.linalg.norm(found.rocket)) / found.gamma, found.rocket_error / found.gamma)
    gamma = with_error(found.gamma, found.gamma_error)
    return [
        f"Radiation, with 95% errors: Γ = {gamma}, rocket fraction {rocket}",
        *textwrap.wrap(found.note and f"{found.note} In Python, cl.radiation tries for longer.", 100),
    ]


def _section(
    title: str, complete: bool, header: list[str], rows: list[list[str]], note: str = ""
) -> list[str]:
    caveat = "" if complete else " proved; the loop is degenerate or nearly so, and there may be more"
    return [
        "",
        f"{title}: {len(rows)}{caveat}",
        *textwrap.wrap(note, 100),
        *(aligned(header, rows) if rows else []),
    ]
