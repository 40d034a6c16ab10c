"""Random tables, written as people and programs write them, with the values that each one means."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import cosmicloops as cl
from cosmicloops.backgrounds.spectra import read_spectrum
from cosmicloops.cosmology.particles import dof_of_table
from cosmicloops.cosmology.spectra import spread_table

TUROK = cl.turok_loop(0.3, 2.0)
U = np.arange(12) * 2 * np.pi / 12
STEPS = np.array([[3, 0, 0], [-1.5, 2, 0], [-1.5, -2, 0], [0, 2.5, 0], [0, 1.5, 0], [0, -4, 0]])


def same(values):
    return values


def in_unit(size):
    return lambda values: values / size


def of_spectrum(source):
    return np.cumsum(spread_table(*read_spectrum(source)))


def of_dof(source):
    return np.array(dof_of_table(source)(np.geomspace(1e-9, 1e4, 40)))


def of_loop(path):
    loop = cl.load_loop(path)
    return loop.scale * loop.position(np.linspace(0, 6, 23), 0.3)


def spellings(*texts, change=same):
    return [(text, change) for text in texts]


@dataclass
class Kind:
    """`names` has, for each column, its headings and how each changes the values. The plain one is first."""

    read: object
    values: list
    names: list
    needs_header: bool = False
    is_sorted: bool = False


KINDS = {
    "spectrum": Kind(
        of_spectrum,
        [np.array([1, 2, 3, 10, 150]), np.array([14.5, 7, 4.25, 0.6, 0.0175])],
        [
            spellings("n", "N", "harmonic", "mode", "k", "$n$", "harmonic number"),
            spellings("P_n", "Pn", "P", "power", "P(n)", "Pₙ", "$P_n$", "P_n [Gmu^2]", "Gamma_n")
            + spellings("log10(P_n)", "log10_Pn", "log10 P", change=np.log10)
            + spellings("ln(P_n)", change=np.log),
        ],
        is_sorted=True,
    ),
    "dof": Kind(
        of_dof,
        [np.array([1e-8, 1e-2, 1, 1000]), np.array([3.36, 10.75, 75, 106]), np.array([3.91, 10.7, 74, 105])],
        [
            spellings("T", "T (GeV)", "T/GeV", "T_GeV", "temperature", "T in GeV")
            + spellings("Temperature (MeV)", "T [MeV]", "T_MeV", "T / MeV", change=in_unit(1e-3))
            + spellings("T (keV)", change=in_unit(1e-6))
            + spellings("T [eV]", change=in_unit(1e-9))
            + spellings("T (K)", change=in_unit(8.617333262e-14))
            + spellings("log10(T/GeV)", change=np.log10)
            + spellings("log10(T/MeV)", change=lambda values: np.log10(values) + 3),
            spellings("g", "g_rho", "geff", "g_*", "g_*rho", "gstar", "g(T)", r"$g_{*\rho}$", "g_ρ"),
            spellings("g_s", "heff", "g_*s", "gs", "g_star_s", "h_eff", "g_s(T)", r"$g_{*s}$"),
        ],
        is_sorted=True,
    ),
    "samples": Kind(
        of_loop,
        list(np.hstack([TUROK.a_prime(U), TUROK.b_prime(U)]).T),
        [
            spellings(f"{h}{x}", f"{h}'_{x}", f"{h}′{x}", f"{h}{k}", f"{h}_prime_{x}", f"{h.upper()}{x}")
            for h in "ab"
            for k, x in enumerate("xyz", 1)
        ],
    ),
    "snapshot": Kind(
        of_loop,
        list(np.hstack([3 * TUROK.position(U, 0), TUROK.string_velocity(U, 0)]).T),
        [spellings(x, x.upper(), f"{x} (pc)", f"r_{x}") for x in "xyz"]
        + [spellings(f"v{x}", f"v_{x}", f"v{x}/c") for x in "xyz"],
        needs_header=True,
    ),
    "steps": Kind(
        of_loop,
        [np.array(list("aaabbb")), *STEPS.T],
        [
            spellings("half", "Half", "curve"),
            *(spellings(x, f"d{x}", f"step_{x}", f"{x} [m]") for x in "xyz"),
        ],
    ),
}
SEPARATORS = [",", ", ", " , ", ";", "; ", "\t", " ", "    ", "|", " | "]
FORMATS = [
    "{:.12g}".format,
    "{:.12e}".format,
    "{:+.12E}".format,
    lambda value: f"{value:.12e}".replace("e", "D"),
    lambda value: f"{value:.12e}".replace("e", "*^"),
]
TITLES = [
    "Results of run 7",
    "# Made by my script on 2026-03-01",
    "% saved from the simulation",
    "Table 2: the values that we used",
    "2026-03-01",
    "",
    "# ------",
    "sep=;",
]
ASIDES = ["", "# 1 2 3 was wrong", "# the next rows are new", "   "]
FOOTERS = ["", "# end", "End of the table", "Exported on 2026-03-01"]


@dataclass
class Draft:
    """A table before it is joined into lines. `headings` is None if it has no header."""

    headings: list | None
    rows: list
    separator: str
    header_mark: str = ""
    titles: list = field(default_factory=list)
    asides: dict = field(default_factory=dict)  # by the row that each comes before
    footer: str = ""

    def text(self):
        lines = list(self.titles)
        if self.headings:
            lines.append(self.header_mark + self.separator.join(self.headings))
        for place, row in enumerate(self.rows):
            if place in self.asides:
                lines.append(self.asides[place])
            lines.append(row if isinstance(row, str) else self.separator.join(row))
        return "\n".join([*lines, self.footer])


def pick(rng, options):
    return options[rng.integers(len(options))]


def clean(kind):
    cells = [list(map(str, values)) for values in kind.values]
    return Draft([names[0][0] for names in kind.names], [list(row) for row in zip(*cells, strict=True)], ",")


def ordinary(kind, rng, *, has_header=None):
    """A table in a form that must be read."""
    has_header = kind.needs_header or (rng.random() < 0.8 if has_header is None else has_header)
    separator, form = pick(rng, SEPARATORS), pick(rng, FORMATS)
    decimal = "," if "," not in separator and rng.random() < 0.3 else "."
    columns = []
    for names, values in zip(kind.names, kind.values, strict=True):
        heading, change = pick(rng, names) if has_header else names[0]
        as_text = form if values.dtype.kind == "f" else str
        columns.append([heading, *(as_text(each).replace(".", decimal) for each in change(values))])
    count = len(columns[0]) - 1
    if has_header:
        if rng.random() < 0.3:
            columns.append(["error", *[f"0{decimal}125"] * count])
        if rng.random() < 0.2:
            columns.append(["note", *["checked"] * count])
        columns = [columns[place] for place in rng.permutation(len(columns))]
    headings, *rows = map(list, zip(*columns, strict=True))
    if kind.is_sorted and rng.random() < 0.2:
        rows.reverse()
    draft = Draft(headings if has_header else None, rows, separator, pick(rng, ["", "", "# ", "#", "% "]))
    if has_header and not draft.header_mark:
        if rng.random() < 0.2 and separator.strip():  # the index that pandas writes
            draft.headings = ["", *headings]
            draft.rows = [[str(place), *row] for place, row in enumerate(rows)]
        if rng.random() < 0.2:
            draft.headings = [f'"{heading}"' for heading in draft.headings]
    draft.titles = [pick(rng, TITLES) for _ in range(rng.integers(3))]
    draft.asides = {rng.integers(count): pick(rng, ASIDES) for _ in range(rng.integers(2))}
    draft.footer = pick(rng, FOOTERS)
    return draft


def save(draft, rng, path="table"):
    text = draft.text().replace("\n", pick(rng, ["\n", "\n", "\r\n"]))
    Path(path).write_bytes(text.encode(pick(rng, ["utf-8", "utf-8", "utf-8-sig", "utf-16"])))
    return path


def needed_places(draft):
    """Those of the columns that the reader must use."""
    headings = draft.headings or ["needed"] * len(draft.rows[0])
    return [
        place for place, heading in enumerate(headings) if heading.strip('"') not in ("", "error", "note")
    ]


def some_row(draft, rng):
    """The first row is the one that a reader may take for a title."""
    return pick(rng, [0, 0, -1, rng.integers(len(draft.rows))])


def slip_a_separator(draft, rng):
    place = some_row(draft, rng)
    other = pick(rng, [each for each in " ;\t|," if each not in draft.separator])
    draft.rows[place] = other.join(draft.rows[place])


def lose_a_cell(draft, rng):
    del draft.rows[some_row(draft, rng)][pick(rng, needed_places(draft))]


def spoil_a_cell(draft, rng):
    row, place = draft.rows[some_row(draft, rng)], pick(rng, needed_places(draft))
    row[place] = pick(rng, ["", "#N/A", "nan", "?", "l4", "1O", "seven", row[place] + "x", "#DIV/0!"])


def add_an_unnamed_column(draft, rng):
    is_last = rng.random() < 0.7
    draft.rows = [[*row, "7e-1"] if is_last else ["7e-1", *row] for row in draft.rows]


def rename_a_column(draft, rng):
    draft.headings[pick(rng, needed_places(draft))] = pick(
        rng, ["value", "foo", "y2", "n^2 P_n", "T (furlong)"]
    )


def repeat_the_header_in_another_order(draft, rng):
    half = len(draft.rows) // 2
    draft.asides = {half: draft.header_mark + draft.separator.join(draft.headings[::-1])}
    draft.rows[half:] = [row[::-1] for row in draft.rows[half:]]


_NAMES_A_LINE = r"lines? \d+"
_NAMES_THE_COLUMNS = r"\d+ columns|no heading|No column is known"
# Each way to spoil a table, whether it needs a header, and what a refusal must then say.
HAZARDS = [
    (slip_a_separator, None, f"{_NAMES_A_LINE}|commas and points"),
    (lose_a_cell, None, f"{_NAMES_A_LINE}|{_NAMES_THE_COLUMNS}"),
    (spoil_a_cell, None, _NAMES_A_LINE),
    (add_an_unnamed_column, None, _NAMES_THE_COLUMNS),
    (rename_a_column, True, f"{_NAMES_THE_COLUMNS}|only one half|both mean"),
    (repeat_the_header_in_another_order, True, _NAMES_A_LINE),
]


def damage(data, rng):
    """Change, remove, repeat or insert some stretches of a file's bytes."""
    data = bytearray(data)
    words = [
        *re.findall(rb"\S+", data),
        b"{{",
        b"(*",
        b'"',
        b"#",
        b"\n",
        b"1e999",
        b"-",
        b"\0",
        b"\xff",
        b"[",
    ]
    for _ in range(rng.integers(1, 5)):
        start = int(rng.integers(len(data) + 1))
        stop = min(len(data), start + int(pick(rng, [0, 1, 1, 2, 8, 60, 10**6])))
        stretch = data[start:stop]
        options = [b"", rng.bytes(len(stretch) % 9), pick(rng, words), stretch[:200] * 3, stretch[:1] * 3000]
        data[start:stop] = pick(rng, options)
    return bytes(data)
