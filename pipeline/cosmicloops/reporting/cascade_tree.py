"""`plot_cascade`, which draws the family tree of a cascade against time."""

import math
from typing import Any

import numpy as np

from cosmicloops.loops.daughter import Fragment
from cosmicloops.loops.verdict import Verdict
from cosmicloops.physics.cascade.history import Cascade, checked_cascade
from cosmicloops.reporting.loop_axes import given_or_new_axes
from cosmicloops.reporting.style import COLOURS

JOIN_COLOUR = COLOURS[2]
_ANCESTOR_COLOUR = "0.45"  # the grey in which a loop is drawn if it later splits or joins
_ROW_INCHES = 0.2
_MIN_ROW_INCHES = 0.11  # A thinner row has no room for a label.
_MAX_INCHES = 60  # the greatest height of the figure
# If the cascade lasts longer than this, its late times are drawn on a logarithmic scale.
_MAX_LINEAR_DURATION = 4 * math.pi


def plot_cascade(cascade: Cascade, ax: Any = None) -> Any:
    """Draw the tree of a cascade's splits and joins against time.

    If the axes are tall enough, each final daughter is labelled with its number, its length L in units of σ,
    its speed v in units of c, and its number of kinks. Times, lengths and speeds are in the frame of the
    first loop's coordinates. Longer loops have thicker lines. At a join, an arrow leads from the end of the
    shorter parent's line to the line of the longer parent.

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
    size = tree_size(checked_cascade(cascade))
    ax = given_or_new_axes(ax, projection=None, size=size)
    rows = _rows(cascade)
    end_times = {parent: event.t for event in cascade.events for parent in event.parents}
    start = cascade.root.birth
    duration = max(end_times.values(), default=start + 1) - start
    # The time axis runs on past the last event to `end`, so that the final daughters' lines can be seen.
    if duration > _MAX_LINEAR_DURATION:
        ax.set_xscale("symlog", linthresh=start + math.pi, linscale=3)
        end = start + 2 * duration
    else:
        end = start + 1.12 * duration if duration else start + 1
    for loop, row in rows.items():
        times = [loop.birth, end_times.get(loop, end)]
        colour = _ANCESTOR_COLOUR if loop in end_times else _final_colour(loop)
        width = 0.6 + 5 * math.sqrt(loop.length / math.tau)
        ax.plot(times, [row, row], color=colour, linewidth=width, solid_capstyle="butt")
    for split in cascade.splits:
        child_rows = [rows[child] for child in split.children]
        ax.plot([split.t, split.t], [min(child_rows), max(child_rows)], color=_ANCESTOR_COLOUR, linewidth=0.8)
    arrow = {"arrowstyle": "-|>", "color": JOIN_COLOUR, "linewidth": 1.0, "shrinkA": 0, "shrinkB": 2}
    for join in cascade.joins:
        shorter_parent = join.parents[1]
        head = (join.t, rows[join.child])
        tail = (join.t, rows[shorter_parent])
        ax.annotate("", xy=head, xytext=tail, arrowprops=arrow)

    row_count = _count_rows(cascade)
    height_inches = ax.get_position().height * ax.figure.get_figheight()
    labelled = cascade.daughters if height_inches >= _MIN_ROW_INCHES * row_count else ()
    labels = [_label(number, daughter) for number, daughter in enumerate(labelled)]
    ax.set_yticks([rows[daughter] for daughter in labelled], labels, fontsize=8)
    ax.tick_params(axis="y", left=False, labelleft=False, right=False, labelright=True)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.set(xlabel="time t (t, L and v are in the first loop's frame)", xlim=(start, end))
    ax.set(title=_title(cascade), ylim=(row_count - 0.3, -0.7))  # Row 0 is at the top.
    return ax


def _final_colour(loop: Fragment) -> str:
    return COLOURS[0] if loop.verdict == Verdict.STABLE else COLOURS[1]


def _title(cascade: Cascade) -> str:
    daughters = len(cascade.daughters)
    joins = len(cascade.joins)
    title = "1 final loop" if daughters == 1 else f"{daughters} final loops"
    if joins:
        title += ", 1 join (arrow)" if joins == 1 else f", {joins} joins (arrows)"
    return f"{title}, depth {cascade.depth}"


def tree_size(cascade: Cascade) -> tuple[float, float]:
    """Return the width and the height, in inches, of a figure that is large enough for the cascade's tree."""
    return 7.5, min(_MAX_INCHES, 1.5 + _ROW_INCHES * _count_rows(cascade))


def _count_rows(cascade: Cascade) -> int:
    """Return the number of rows, which is one for each final daughter and each join's shorter parent."""
    return len(cascade.daughters) + len(cascade.joins)


def _rows(cascade: Cascade) -> dict[Fragment, float]:
    """Return the vertical position of each loop in the tree, in units of rows.

    Each leaf of the tree has its own row. The leaves are the final daughters and the shorter parent of each
    join. Every other loop lies midway between its children.
    """
    # The child of a join is listed only under `parents[0]`, the longer parent, so the shorter one is a leaf.
    children = {
        event.parents[0]: sorted(event.children, key=lambda child: child.length) for event in cascade.events
    }
    rows: dict[Fragment, float] = {}
    # Number the leaves in depth-first order.
    stack = [cascade.root]
    while stack:
        loop = stack.pop()
        if loop in children:
            stack += reversed(children[loop])
        else:
            rows[loop] = len(rows)
    # Go backwards through the events, so that every child has its position before its parent needs it.
    for loop, its_children in reversed(children.items()):
        rows[loop] = (rows[its_children[0]] + rows[its_children[-1]]) / 2
    return rows


def _label(number: int, loop: Fragment) -> str:
    speed = _speed_text(float(np.linalg.norm(loop.velocity)))
    remark = ", undecided" if loop.verdict == Verdict.UNDECIDED else ""
    return f"daughter {number}: L = {loop.length:.3f}, v = {speed}, {loop.kinks} kinks{remark}"


def _speed_text(speed: float) -> str:
    """Format a speed with enough decimals that a fast daughter is not rounded up to the speed of light."""
    for decimals in range(2, 9):
        if round(speed, decimals) < 1:
            return f"{speed:.{decimals}f}"
    return "1"
