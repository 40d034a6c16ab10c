"""Everything about one loop, for `cosmicloops inspect`."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cosmicloops.commands.redraw import stable_loops, sweep_loop
from cosmicloops.commands.results import load
from cosmicloops.loopfiles.files import load_loop, save_loop
from cosmicloops.loops.loop import Loop, finite_number
from cosmicloops.physics.crossings import Crossing, Findings, classify, find_crossings
from cosmicloops.physics.cusps import Cusp, find_cusps
from cosmicloops.physics.fragments import Cascade, fragment
from cosmicloops.physics.verdict import Verdict
from cosmicloops.reporting import pictures
from cosmicloops.reporting.tables import aligned
from cosmicloops.study.config import config_of
from cosmicloops.support.errors import InputError
from cosmicloops.support.paths import PathLike, as_path, output_file

_USUAL_CUTOFF = 0.126
_PICTURE_FORMATS = (".png", ".pdf", ".svg")

OutputPath = PathLike | None


@dataclass(frozen=True)
class Inspection:
    """Prints as `cosmicloops inspect` does."""

    loop: Loop
    cutoff: float
    verdict: Verdict
    crossings: Findings[Crossing]
    cusps: Findings[Cusp]
    cascade: Cascade | None

    def to_json(self) -> str:
        record: dict[str, Any] = {
            "harmonics": [len(self.loop.a), len(self.loop.b)],
            "cutoff": self.cutoff,
            "verdict": self.verdict.name.lower(),
        }
        for name, findings in (("crossings", self.crossings), ("cusps", self.cusps)):
            record |= {name: [asdict(item) for item in findings], f"{name}_complete": findings.complete}
        if self.cascade:
            record["cascade_decided"] = self.cascade.decided
            record["daughters"] = [
                {name: getattr(each, name) for name in ("length", "kinks", "generation", "birth")}
                | {"velocity": each.velocity.tolist(), "verdict": each.verdict.name.lower()}
                for each in self.cascade.daughters
            ]
        return json.dumps(record, indent=2)

    def __str__(self) -> str:
        lines = [
            f"{len(self.loop.a)}/{len(self.loop.b)} loop: "
            f"{self.verdict.name.lower()} at cutoff {self.cutoff:g}, by the exact method"
        ]
        crossings = [
            [f"{value:.6f}" for value in (c.t, c.sigma1, c.sigma2, c.separation)] for c in self.crossings
        ]
        lines += _section(
            "Crossings in a period", self.crossings.complete, ["t", "σ", "σ′", "separation"], crossings
        )
        cusps = [
            [
                f"{c.t:.6f}",
                f"{c.sigma:.6f}",
                " ".join(f"{x:+.4f}" for x in c.direction),
                f"{c.a_curvature:.4f}",
                f"{c.b_curvature:.4f}",
            ]
            for c in self.cusps
        ]
        lines += _section(
            "Cusps in a period", self.cusps.complete, ["t", "σ", "direction", "|a″|", "|b″|"], cusps
        )
        if self.cascade:
            daughters = [
                [
                    f"{d.length:.6f}",
                    f"{np.linalg.norm(d.velocity):.4f}",
                    str(d.kinks),
                    str(d.generation),
                    f"{d.birth:.6f}",
                    d.verdict.name.lower(),
                ]
                for d in self.cascade.daughters
            ]
            header = ["length", "speed", "kinks", "generation", "birth", "verdict"]
            lines += _section("Final daughters", self.cascade.decided, header, daughters)
        return "\n".join(lines)


def _section(title: str, complete: bool, header: list[str], rows: list[list[str]]) -> list[str]:
    caveat = "" if complete else " proved; the loop is degenerate or nearly so, and there may be more"
    return ["", f"{title}: {len(rows)}{caveat}", *(aligned(header, rows) if rows else [])]


def inspect(
    source: Loop | xr.Dataset | PathLike,
    *,
    harmonic: int | None = None,
    batch: int | None = None,
    index: int | None = None,
    family: str | Callable[..., Any] | None = None,
    cutoff: float | None = None,
    fragments: bool = False,
    plot: OutputPath = None,
    sphere: OutputPath = None,
    tree: OutputPath = None,
    animate: OutputPath = None,
    save: OutputPath = None,
) -> Inspection:
    """Examine a loop, a loop file, or the loop of a store or dataset at (harmonic, batch, index).

    The last five arguments are files to write: three pictures, a GIF, and the loop itself. The cutoff
    is 0.126 by default, or a store's smallest if it has no 0.126. `family` is as for `sweep_loop`.
    """
    plot, sphere, tree, animate, save = (
        output_file(path) if path else None for path in (plot, sphere, tree, animate, save)
    )
    for path in filter(None, (plot, sphere, tree)):
        if path.suffix.lower() not in _PICTURE_FORMATS:
            raise InputError(
                f"Cannot draw to {path}; end its name with one of {', '.join(_PICTURE_FORMATS)}."
            )
    if not isinstance(source, Loop | xr.Dataset):
        source = as_path("source", source)
    files = [path.resolve() for path in (source, plot, sphere, tree, animate, save) if isinstance(path, Path)]
    if len(set(files)) < len(files):
        raise InputError(
            "One file is named twice, and would be overwritten. Give each output a name of its own."
        )
    loop, usual_cutoff = _find_loop(source, harmonic, batch, index, family)
    cutoff = usual_cutoff if cutoff is None else finite_number("cutoff", cutoff)
    cascade = fragment(loop, cutoff) if fragments or tree else None
    result = Inspection(
        loop, cutoff, classify(loop, cutoff), find_crossings(loop, cutoff), find_cusps(loop), cascade
    )
    if animate:
        pictures.animate_loop(loop, animate)
    if plot:
        _draw(partial(pictures.plot_loop, loop, cutoff=cutoff), plot, (6, 5.5), "3d")
    if sphere:
        _draw(partial(pictures.plot_tangents, loop), sphere, (6, 5.5), "3d")
    if tree and cascade:
        _draw(
            partial(pictures.plot_cascade, cascade),
            tree,
            (7.5, min(60, 1.5 + 0.2 * len(cascade.daughters))),
            None,
        )
    if save:
        save_loop(loop, save)
    return result


def _find_loop(
    source: Loop | xr.Dataset | Path,
    harmonic: int | None,
    batch: int | None,
    index: int | None,
    family: str | Callable[..., Any] | None,
) -> tuple[Loop, float]:
    if isinstance(source, Path):
        source = load(source) if source.is_dir() else load_loop(source)
    if isinstance(source, Loop):
        if (harmonic, batch, index, family) != (None,) * 4:
            raise InputError(
                "harmonic, batch, index and family pick a loop from a store; leave them out for one loop."
            )
        return source, _USUAL_CUTOFF
    config = config_of(source)
    if harmonic is None and len(config.harmonics) == 1:
        harmonic = config.harmonics[0]
    if harmonic is None or batch is None or index is None:
        message = "Pick a loop of this sweep with --harmonic, --batch and --index."
        if stable := stable_loops(source.isel(batch=slice(1000), missing_dims="ignore"), harmonic=harmonic):
            message += " A stable one is --harmonic {} --batch {} --index {}.".format(*stable[-1])
        raise InputError(message)
    cutoff = _USUAL_CUTOFF if _USUAL_CUTOFF in config.cutoffs else config.cutoffs[0]
    return sweep_loop(source, harmonic, batch, index, family=family), cutoff


def _draw(
    picture: Callable[[Any], Any],
    path: PathLike,
    size: tuple[float, float],
    projection: str | None,
) -> None:
    figure = Figure(figsize=size, layout="constrained")
    picture(figure.add_subplot(projection=projection))
    figure.savefig(path, dpi=160)
