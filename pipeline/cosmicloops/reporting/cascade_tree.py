"""The family tree of a cascade, against time."""

import math
from typing import Any

import numpy as np

from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.cascade.history import Cascade, checked_cascade
from cosmicloops.reporting.loop_axes import given_or_new
from cosmicloops.reporting.style import COLOURS

JOIN_COLOUR = COLOURS[2]
_ENDED = "0.45"
_ROW_INCHES, _LEAST_ROW_INCHES, _MOST_INCHES = 0.2, 0.11, 60  # A row that is lower has no room for a label.
_LONG_WAIT = 4 * math.pi  # If an event comes later than this, late times are drawn on a logarithmic scale.


def plot_cascade(cascade: Cascade, ax: Any = None) -> Any:
    """Draw the tree of a cascade's splits and joins against time.

    Each final daughter is labelled with its number, its length L in units of σ, its speed v in units of c,
    and its kinks, if the axes are tall enough. Longer loops have thicker lines. At a join, an arrow leads
    from the end of the shorter parent to the line of the longer one.

    Parameters
    ----------
    cascade : Cascade
        The result of `fragment`.
    ax : matplotlib.axes.Axes, optional
        Plain axes to draw on. By default a new figure is made, with room for every label.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> loop = cl.odd_harmonic_loop(theta_a=[2], phi_a=[1], tilt=3, theta_b=[2], phi_b=[1])
    >>> cl.plot_cascade(cl.fragment(loop, rejoin=True)).figure.savefig("tree.png")
    """
    ax = given_or_new(ax, None, tree_size(checked_cascade(cascade)))
    rows = _rows(cascade)
    ends = {parent: event.t for event in cascade.events for parent in event.parents}
    start = cascade.root.birth
    last = max(ends.values(), default=start + 1) - start
    if last > _LONG_WAIT:
        ax.set_xscale("symlog", linthresh=start + math.pi, linscale=3)
    end = start + (last * (2 if last > _LONG_WAIT else 1.12) or 1.0)
    for loop, row in rows.items():
        colour = _ENDED if loop in ends else COLOURS[0 if loop.verdict == Verdict.STABLE else 1]
        width = 0.6 + 5 * math.sqrt(loop.length / math.tau)
        ax.plot(
            [loop.birth, ends.get(loop, end)],
            [row, row],
            color=colour,
            linewidth=width,
            solid_capstyle="butt",
        )
    for split in cascade.splits:
        own = [rows[child] for child in split.children]
        ax.plot([split.t] * 2, [min(own), max(own)], color=_ENDED, linewidth=0.8)
    arrow = {"arrowstyle": "-|>", "color": JOIN_COLOUR, "linewidth": 1.0, "shrinkA": 0, "shrinkB": 2}
    for join in cascade.joins:
        ax.annotate("", (join.t, rows[join.child]), (join.t, rows[join.parents[1]]), arrowprops=arrow)

    count = _count_rows(cascade)
    has_room = ax.get_position().height * ax.figure.get_figheight() >= _LEAST_ROW_INCHES * count
    labelled = cascade.daughters if has_room else ()
    ax.set_yticks([rows[each] for each in labelled], list(map(_label, range(count), labelled)), fontsize=8)
    ax.tick_params(axis="y", left=False, labelleft=False, right=False, labelright=True)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.set(xlabel="time t", xlim=(start, end), ylim=(count - 0.3, -0.7))
    title = f"{len(cascade.daughters)} final {'loop' if len(cascade.daughters) == 1 else 'loops'}"
    if cascade.joins:
        title += f", {len(cascade.joins)} {'join (arrow)' if len(cascade.joins) == 1 else 'joins (arrows)'}"
    ax.set_title(f"{title}, depth {cascade.depth}")
    return ax


def tree_size(cascade: Cascade) -> tuple[float, float]:
    """The width and the height, in inches, of a figure that has room for the cascade's tree."""
    return 7.5, min(_MOST_INCHES, 1.5 + _ROW_INCHES * _count_rows(cascade))


def _count_rows(cascade: Cascade) -> int:
    return len(cascade.daughters) + len(cascade.joins)


def _rows(cascade: Cascade) -> dict[Fragment, float]:
    """A loop that has no child of its own gets a row, and any other lies midway between its children."""
    children = {
        event.parents[0]: sorted(event.children, key=lambda child: child.length) for event in cascade.events
    }
    rows = dict[Fragment, float]()
    waiting = [cascade.root]
    while waiting:
        loop = waiting.pop()
        if loop in children:
            waiting += reversed(children[loop])
        else:
            rows[loop] = len(rows)
    for loop, own in reversed(children.items()):
        rows[loop] = (rows[own[0]] + rows[own[-1]]) / 2
    return rows


def _label(number: int, loop: Fragment) -> str:
    """Small daughters are very fast, and must not be rounded up to the speed of light."""
    speed = float(np.linalg.norm(loop.velocity))
    text = next((text for places in range(2, 9) if (text := f"{speed:.{places}f}")[0] == "0"), "1")
    doubt = ", undecided" if loop.verdict == Verdict.UNDECIDED else ""
    return f"daughter {number}: L = {loop.length:.3f}, v = {text}, {loop.kinks} kinks{doubt}"
