"""The public function `inspect`, which examines one loop and draws pictures of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from cosmicloops.commands.results import load
from cosmicloops.commands.stored_loops import loop_of_sweep, stable_loops
from cosmicloops.config.settings import MeasureSettings
from cosmicloops.loopfiles.files import load_loop, save_loop
from cosmicloops.loops.interface import USUAL_CUTOFF, AnyLoop
from cosmicloops.loops.polygon import Polygon
from cosmicloops.physics.cascade.following import fragment
from cosmicloops.physics.crossings import classify, find_crossings
from cosmicloops.physics.cusps import find_cusps, strongest_cusp
from cosmicloops.physics.evaporation.life import evaporate
from cosmicloops.physics.radiation.waveform import waveform as find_waveform
from cosmicloops.reporting import cascade_animation, loop_pictures
from cosmicloops.reporting.cascade_tree import plot_cascade, tree_size
from cosmicloops.reporting.inspection import Inspection
from cosmicloops.reporting.life_picture import LIFE_SIZE, plot_life
from cosmicloops.reporting.loop_axes import checked_animation_path
from cosmicloops.reporting.radiation_pictures import (
    WAVEFORM_SIZE,
    plot_sky,
    plot_spectrum,
    plot_waveform,
)
from cosmicloops.reporting.style import save_figure
from cosmicloops.study.recorded_config import config_of
from cosmicloops.study.scan_selection import one_point
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import InputError
from cosmicloops.support.files import output_draft
from cosmicloops.support.number_checks import finite_number, true_or_false
from cosmicloops.support.paths import PathLike, as_path, output_file, real_path

_PICTURE_FORMATS = (".png", ".pdf", ".svg")
# This is the default direction of a waveform if no cusp provides one. It avoids every axis and plane of
# symmetry of the simple loops.
_DEFAULT_DIRECTION = (1, 2, 2)
_BATCHES_TO_SEARCH = 1000  # An error message suggests a stable loop from among this many batches.

OutputPath = PathLike | None


def inspect(
    source: AnyLoop | xr.Dataset | PathLike,
    *,
    harmonic: int | None = None,
    batch: int | None = None,
    index: int | None = None,
    family: str | Callable[..., Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    perturb: int | None = None,
    daughter: int | None = None,
    cutoff: float | None = None,
    fragments: bool = False,
    rejoin: bool | None = None,
    plot: OutputPath = None,
    sphere: OutputPath = None,
    tree: OutputPath = None,
    animate: OutputPath = None,
    animate_cascade: OutputPath = None,
    save: OutputPath = None,
    spectrum: OutputPath = None,
    sky: OutputPath = None,
    life: OutputPath = None,
    evaporation_segments: int | None = None,
    waveform: OutputPath = None,
    direction: ArrayLike | None = None,
) -> Inspection:
    """Find one loop's verdict, crossings, cusps and Γ, and draw any pictures that you ask for.

    Each picture is written to a file that ends in .png, .pdf or .svg.

    Parameters
    ----------
    source : AnyLoop, xarray.Dataset, str or path
        A loop, a loop file, or a sweep as a dataset or a store.
    harmonic, batch, index : int, optional
        The place of the loop in a sweep, as for `sweep_loop`.
    family : str or callable, optional
        Your own family, if one drew the loops, as a function or a name such as "mine:draw". It is needed
        unless this process ran the sweep, because code that a store names is run only if you ask for it.
    parameters : dict, optional
        For a scan, the value of each parameter that the dataset has more than one of. You may select them
        from the dataset instead, as in ``ds.sel(width=1.0)``.
    perturb : int, optional
        A seed with which a polygon is first moved slightly, as by `Polygon.perturbed`.
    daughter : int, optional
        Examine this final daughter in place of the loop. They are numbered from 0, longest first.
    cutoff : float, optional
        The shortest piece that a crossing may chop off, in units of σ. The default is 0.126, with two
        exceptions. For a `source` that is a daughter, the default is the cutoff of that daughter's cascade.
        For a sweep whose cutoffs do not include 0.126, it is the smallest of them.
    fragments : bool, default False
        Whether to list the final daughters too.
    rejoin : bool, optional
        Whether daughters that meet become one loop. By default they do only for a sweep that has
        ``rejoin: true``. Giving True also lists the final daughters, unless you give `daughter`.
    plot : str or path, optional
        A file for a picture of the loop in space, at its first crossing.
    sphere : str or path, optional
        A file for a picture of a′ and −b′ on the unit sphere, with the cusps.
    tree : str or path, optional
        A file for the tree of splits and joins.
    animate : str or path, optional
        A .gif file for one period of the loop's motion.
    animate_cascade : str or path, optional
        A .gif file for the whole cascade in space.
    save : str or path, optional
        A file for the loop itself, as `save_loop` writes it.
    spectrum : str or path, optional
        A file for a picture of the loop's gravitational-wave spectrum.
    sky : str or path, optional
        A file for a map of its gravitational power over the sky.
    life : str or path, optional
        A file for a picture of its life, as `evaporate` follows it. That takes about ten seconds.
    evaporation_segments : int, optional
        The number of straight segments in each half (a and b) of the loop when its life is followed. The
        default is 200 or, for a loop of a sweep, the number that the sweep uses.
    waveform : str or path, optional
        A file for a picture of its waveform, as the function `waveform` gives it.
    direction : array_like of shape (3,), optional
        The direction of that waveform, in the rest frame. By default it is that of the strongest cusp, or
        (1, 2, 2) if no cusp has a strength.

    Returns
    -------
    Inspection
        The results, which are displayed as tables.

    Examples
    --------
    >>> cl.inspect(cl.turok_loop(0.3, 2.0), plot="loop.png")  # doctest: +ELLIPSIS
    3/1 loop: stable at cutoff 0.126, by the exact method
    ...
    """
    outputs = [
        output_file(path) if path else None
        for path in (plot, sphere, tree, spectrum, sky, life, waveform, animate, animate_cascade, save)
    ]
    plot, sphere, tree, spectrum, sky, life, waveform, animate, animate_cascade, save = outputs
    for path in filter(None, (plot, sphere, tree, spectrum, sky, life, waveform)):
        if path.suffix.lower() not in _PICTURE_FORMATS:
            raise InputError(
                f"Cannot draw to {path}; end its name with one of {', '.join(_PICTURE_FORMATS)}."
            )
    for path in filter(None, (animate, animate_cascade)):
        # Check the name before the slow work begins. Any valid number of frames will do.
        checked_animation_path(path, frames=2)
    if not isinstance(source, AnyLoop | xr.Dataset):
        source = as_path("source", source)
    files = [real_path(path) for path in (source, *outputs) if isinstance(path, Path)]
    if len(set(files)) < len(files):
        raise InputError(
            "One file is named twice, and would be overwritten. Give each output a name of its own."
        )
    if evaporation_segments is not None and not life:
        raise InputError(f"evaporation_segments is only for a life; add {as_options(life='life.png')}.")
    if direction is not None and not waveform:
        raise InputError(f"direction is only for a waveform; add {as_options(waveform='waveform.png')}.")
    loop, default_cutoff, settings = _find_loop(source, harmonic, batch, index, family, parameters)
    cutoff = default_cutoff if cutoff is None else finite_number("cutoff", cutoff)
    wants_cascade = fragments or tree or animate_cascade or (rejoin and daughter is None)
    rule = settings.rule._asdict()
    if rejoin is not None:
        rule["rejoin"] = true_or_false("rejoin", rejoin)
    if perturb is not None:
        if not isinstance(loop, Polygon):
            raise InputError("perturb: only a polygon can be perturbed; leave this out.")
        loop = loop.perturbed(seed=perturb)
    if daughter is not None:
        final_daughters = fragment(loop, cutoff, **rule).daughters
        if daughter not in range(len(final_daughters)):
            raise InputError(
                f"daughter: this loop's are numbered 0 to {len(final_daughters) - 1}, longest first."
            )
        loop = final_daughters[int(daughter)]
    cascade = fragment(loop, cutoff, **rule) if wants_cascade else None
    result = Inspection(
        loop=loop,
        cutoff=cutoff,
        verdict=classify(loop, cutoff),
        crossings=find_crossings(loop, cutoff),
        cusps=find_cusps(loop),
        cascade=cascade,
    )
    if (spectrum or sky) and not result.radiation.gamma < math.inf:  # Γ is infinite or NaN.
        raise InputError(f"{result.radiation.note} There is no Γ to draw, so leave out spectrum and sky.")
    if waveform:
        _draw_waveform(loop, direction, waveform)
    if life:
        segments = settings.life_segments if evaporation_segments is None else evaporation_segments
        loop_life = evaporate(loop, segments=segments)
        figure = Figure(figsize=LIFE_SIZE, layout="constrained")
        _save(plot_life(loop_life, figure), life)
    if spectrum:
        _draw(partial(plot_spectrum, result.radiation), spectrum, size=(6, 4.4))
    if sky:
        _draw(partial(plot_sky, result.radiation), sky, size=(7, 4.6), projection="mollweide")
    if animate:
        loop_pictures.animate_loop(loop, animate)
    if plot:
        _draw(partial(loop_pictures.plot_loop, loop, cutoff=cutoff), plot, size=(6, 5.5), projection="3d")
    if sphere:
        _draw(partial(loop_pictures.plot_tangents, loop), sphere, size=(6, 5.5), projection="3d")
    if tree and cascade:
        _draw(partial(plot_cascade, cascade), tree, size=tree_size(cascade))
    if animate_cascade and cascade:
        cascade_animation.animate_cascade(cascade, animate_cascade)
    if save:
        save_loop(loop, save)
    return result


def _find_loop(
    source: AnyLoop | xr.Dataset | Path,
    harmonic: int | None,
    batch: int | None,
    index: int | None,
    family: str | Callable[..., Any] | None,
    parameters: Mapping[str, Any] | None,
) -> tuple[AnyLoop, float, MeasureSettings]:
    """Return the loop that the user chose, its default cutoff, and the settings for measuring it."""
    if isinstance(source, Path):
        source = load(source) if source.is_dir() else load_loop(source)
    if isinstance(source, AnyLoop):
        if any(each is not None for each in (harmonic, batch, index, family)) or parameters:
            raise InputError(
                "harmonic, batch, index, family and parameters pick a loop from a store; leave them out for "
                "one loop."
            )
        return source, source._usual_cutoff, MeasureSettings()
    source = one_point(source, parameters)
    config = config_of(source)
    if harmonic is None and len(config.harmonics) == 1:
        harmonic = config.harmonics[0]
    if harmonic is None or batch is None or index is None:
        message = "Pick a loop of this sweep by its harmonic, batch and index."
        first_batches = source.isel(batch=slice(_BATCHES_TO_SEARCH), missing_dims="ignore")
        stable = stable_loops(first_batches, harmonic=harmonic)
        if stable:
            harmonic, batch, index = stable[-1]
            message += f" A stable one is {as_options(harmonic=harmonic, batch=batch, index=index)}."
        raise InputError(message)
    selected_cutoffs = np.ravel(source.coords.get("cutoff", [])).tolist()
    cutoffs = selected_cutoffs if selected_cutoffs else config.cutoffs
    cutoff = USUAL_CUTOFF if USUAL_CUTOFF in cutoffs else min(cutoffs)
    # A family that is given by name is run in a child process, where a crash cannot kill this one.
    loop = loop_of_sweep(source, harmonic, batch, index, family, in_child=isinstance(family, str))
    return loop, cutoff, config.settings


def _draw_waveform(loop: AnyLoop, direction: ArrayLike | None, path: Path) -> None:
    """Save a picture of the waveform in a direction, which by default is that of the strongest cusp."""
    cusp = None
    if direction is None:
        cusp = strongest_cusp(loop)
        direction = _DEFAULT_DIRECTION  # This is used only if there is no such cusp.
    wave = find_waveform(loop, cusp if cusp else direction)
    figure = Figure(figsize=WAVEFORM_SIZE, layout="constrained")
    plot_waveform(wave, cusp, figure)
    _save(figure, path)


def _draw(
    picture: Callable[[Any], Any],
    path: Path,
    size: tuple[float, float],
    projection: str | None = None,
) -> None:
    """Call `picture` on the axes of a new figure, whose `size` is in inches, and save it at `path`."""
    figure = Figure(figsize=size, layout="constrained")
    picture(figure.add_subplot(projection=projection))
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with output_draft(path) as draft:
        save_figure(figure, draft, dpi=160)
