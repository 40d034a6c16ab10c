"""Writing a report's web page, which uses only the files in its own folder and needs no network."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jinja2

from cosmicloops import __version__
from cosmicloops.reporting.content import Findings, Table, bind_signs
from cosmicloops.reporting.recipe import Recipe
from cosmicloops.support.files import MARK

PAGE = "index.html"
SUMMARY_FILE = "summary.txt"

# The page's glossary, as {regular expression: (term, definition)}. A page includes a term only if the regular
# expression matches somewhere in its findings, its captions or its tables.
_TERMS = {
    r"\bN\b|harmonic": (
        "N, the highest harmonic",
        "A moving loop of cosmic string is the mean of two closed curves, which are its left-moving and its "
        "right-moving half. Each half is drawn at random, and N is the highest harmonic of its Fourier "
        "series, or its number of kinks if it is a random walk. An N/M loop has N in one half and M in the "
        "other.",
    ),
    "odd.harmonic": (
        "Odd-harmonic loops, and their angles",
        "These loops have only odd harmonics, as in Siemens and Kibble (1994). The tangent of each half is a "
        "product of rotations, whose angles are drawn at random. Flat angles are drawn evenly over their "
        "ranges.",
    ),
    "cutoff": (
        "Cutoff, δσ",
        "A loop that crosses itself chops off a piece. The crossing is ignored if that piece is shorter than "
        "the cutoff, in units where the whole loop has length 2π.",
    ),
    "stable": (
        "Stable, p_stab and p_SI",
        "A stable loop never crosses itself. p_stab is the share of the loops that are stable, and p_SI is "
        "the share that cross themselves.",
    ),
    "undecided": (
        "Exact method, and undecided loops",
        "The exact method uses bounds that hold over whole regions of a loop's motion, to prove either that "
        "the loop is stable or that it crosses itself. A loop with neither proof is undecided, and counts as "
        "neither.",
    ),
    "batch std": (
        "Batch",
        "Loops are drawn in batches. The column “batch std” is the standard deviation of p_SI among them.",
    ),
    "guided": (
        "Guided sampling",
        "Loops are drawn so that they are often stable, and each has a weight that undoes that bias. The "
        "column “effective” is the number of equally weighted stable loops that would be as precise.",
    ),
    "ΔAIC": (
        "χ², p and ΔAIC",
        "χ² measures how far the data lie from a law, and p is the chance of a larger χ² if the law holds. "
        "ΔAIC ranks the laws, allowing for their numbers of parameters. The best law has 0.",
    ),
    "Siemens": (
        "The paper",
        "X. A. Siemens and T. W. B. Kibble (1994), “High-Harmonic Configurations of Cosmic Strings: An "
        "Analysis of Self-Intersections”. It tested loops on a grid, and fitted p_stab from N = 3 to 41 with "
        "exp(−0.4 − 0.2 N) and with N^−0.2 exp(−0.4 − 0.14 N). The cause of any gap to our values is not "
        "known. Its grid gives almost the same verdicts as our proofs, but the share of stable loops depends "
        "strongly on how the angles are drawn.",
    ),
    r"loops at [\d,]+ points": (
        "Point",
        "A scan repeats the study for several values of the parameters that say how loops are drawn. Each "
        "combination of those values is a point. The parameters are defined under “How to repeat it”.",
    ),
    "ensemble": (
        "Ensemble",
        "An ensemble is the sample of loops for one harmonic, one cutoff and one value of each parameter. "
        "Each ensemble gives a background of its own. A count of its loops may be of daughters, but the "
        "errors come from the scatter of the first loops, which are independent.",
    ),
    "rejoin": (
        "Rejoining",
        "Two pieces of the same first loop become one again if they meet. That is called a join.",
    ),
    "daughter": (
        "Daughter",
        "A loop that crosses itself splits, and its pieces may split again. That history is its cascade, and "
        "the stable loops that are left are its final daughters. The loop that was drawn is the first loop, "
        "or the parent. A parent that never splits counts as its own only daughter.",
    ),
    "cusp|kink": (
        "Cusp and kink",
        "A cusp is a point that reaches the speed of light for an instant. A kink is a corner in the string.",
    ),
    "Γ|Gμ": (
        "Gμ and Γ",
        "Gμ is the string's tension μ times Newton's constant G. A loop radiates gravitational waves with "
        "the power ΓGμ² in its rest frame, so a loop of length L lasts for about L/(ΓGμ).",
    ),
    r"\bli(fe|ves)\b": (
        "Life",
        "A loop's life is its history as its own gravity changes its shape and evaporates it. A life is "
        "followed until 70% of the mass has gone.",
    ),
    "rocket": (
        "Rocket fraction",
        "This is the momentum that a loop radiates, as a share of the energy that it radiates. By symmetry, "
        "it is exactly 0 for a loop that has only odd harmonics.",
    ),
    "lifetime": (
        "Lifetime of the energy",
        "This is the mean lifetime of a parent's daughters, weighted by their energies. In its unit, L is "
        "the length of the parent.",
    ),
    "h²Ω": (
        "h²Ω",
        "Ω is the energy density of today's gravitational waves in each unit of ln f, as a share of the "
        "critical density. h is the rate of expansion in units of 100 km/s/Mpc.",
    ),
    "usual model": (
        "The usual model",
        "Every loop has Γ = 50, and its power in harmonic n falls as n to the power −4/3, as it does for "
        "cusps.",
    ),
    "SNR": ("SNR", "This is the signal-to-noise ratio that a detector would reach."),
    "±": ("±", "This gives one standard error, which comes from the finite sample of loops."),
}


class Image(NamedTuple):
    """A figure that has been saved. Its paths are relative to the page."""

    png: str
    caption: str
    pdf: str = ""
    is_detail: bool = False  # If true, the page puts the figure in a section that starts collapsed.


class Page(NamedTuple):
    """The content of a web page. Each field becomes a variable of the template, page.html."""

    question: str  # what the study asks, in words for a newcomer
    findings: Findings
    images: Sequence[Image]
    tables: Sequence[Table]
    files: Sequence[str]  # other files of the folder to link to
    recipe: Recipe  # the instructions for reproducing the results
    assumptions: Sequence[tuple[str, str]] = ()  # (name, text) pairs
    other_files: str = ""  # a sentence about any files of the folder that are not linked


def write_page(page: Page, path: Path) -> None:
    text = _template().render(page._asdict(), terms=_terms_in(page), mark=MARK, version=__version__)
    path.write_text(text, encoding="utf-8", errors="backslashreplace")


@cache
def _template() -> jinja2.Template:
    """Return the template. It escapes every value, so that a user's text cannot become markup."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, package_path="."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["bind_signs"] = bind_signs
    return environment.get_template("page.html")


def _terms_in(page: Page) -> list[tuple[str, str]]:
    """Return the terms that a page uses, each with its definition."""
    # These are nested tuples of strings, so their `repr` holds all their words.
    text = repr([page.findings, page.images, page.tables])
    return [entry for pattern, entry in _TERMS.items() if re.search(pattern, text)]
