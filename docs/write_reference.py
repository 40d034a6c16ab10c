"""Write the reference pages that follow from the code. `make reference` runs this, and a test checks them."""

import inspect
import itertools
import re
import sys
import textwrap
from pathlib import Path

import click

from cosmicloops.backgrounds import dataset as background
from cosmicloops.bursts import dataset as bursts
from cosmicloops.cli import main
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.families.registry import FAMILIES
from cosmicloops.measures.registry import QUANTITIES, measures_for, names_offered
from cosmicloops.measures.users import UserMeasure
from cosmicloops.statistics.laws import ALL_LAWS, LAWS
from cosmicloops.study import dataset_layout
from cosmicloops.study.config import Config
from cosmicloops.study.config_reading import shipped_configs
from cosmicloops.study.fitting import FIT_VARIABLES
from cosmicloops.support.settings import keys_of_settings
from cosmicloops.usercode.records import MEASURE_ROLES, FunctionRecord

NOTICE = "<!-- `make reference` writes this page from the code, with docs/write_reference.py. -->"
SWEEP = {"harmonics": 3, "cutoffs": 0.126, "batches": 1}


def paragraph(text):
    return textwrap.fill(" ".join(text.split()), 110, break_on_hyphens=False)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def first_line(kind):
    """That of the file which defines the class."""
    line = inspect.getdoc(sys.modules[kind.__module__]).splitlines()[0]
    line = re.sub(r"^The quantity `\w+`: ", "", line)
    return line[0].upper() + line[1:]


def meaning(key):
    default = {"": "", "required": " This key is required."}.get(
        key.default, f" The default is `{key.default}`."
    )
    return key.meaning + default


def keys(settings):
    for key in keys_of_settings(settings):
        yield f"### `{key.name}`"
        yield paragraph(meaning(key))


def parameter(key):
    """A family's parameter that is also a key of the config is described only once."""
    if key in keys_of_settings(Config):
        return f"- [`{key.name}`](#{key.name})"
    return f"- `{key.name}`: {meaning(key)}"


def config_page():
    yield "# Config keys"
    yield paragraph("""A config describes a sweep, as a YAML file or a Python dict.
        [Run a sweep](../how-to/sweeps.md) shows how to use one.""")
    yield "## Keys"
    yield from keys(Config)
    yield "## Built-in families"
    yield "[Families of loops](../explanation/families.md) gives the distribution of each."
    for name, family in FAMILIES.items():
        yield f"### `{name}`"
        size = "" if family.only_size else f" The key `harmonics` gives the {family.size_label}."
        yield paragraph(first_line(family) + size)
        yield "\n".join(map(parameter, keys_of_settings(family)))
    yield "## Built-in measures"
    rows = [[f"[`{name}`](variables.md#{name})", first_line(QUANTITIES[name])] for name in names_offered()]
    yield table(["Name", "What it finds"], rows)
    yield "## Shipped configs"
    yield paragraph("""These come with the package, so `cosmicloops run paper` works in any folder. To start a
        config of your own, copy one from the folder `configs` of the repository.""")
    yield table(["Name", "Sweep"], [[f"`{name}`", comment(file)] for name, file in shipped_configs().items()])


def comment(file):
    lines = itertools.takewhile(lambda line: line.startswith("#"), file.read_text("utf-8").splitlines())
    return " ".join(line.lstrip("# ") for line in lines)


def profile_page():
    yield "# Profile keys"
    yield paragraph("""A profile describes the SLURM jobs that a sweep runs on, as a YAML file or a Python
    dict.
        [Use a cluster](../how-to/clusters.md) shows how to use one.""")
    yield "## Keys"
    yield from keys(Profile)


def commands_page():
    yield "# Commands"
    yield paragraph("""Each command calls the [Python function](python.md) of the same name. After a mistake,
    a
        command prints one message and exits with the status 1. Warnings go to standard error.""")
    for name, command in main.commands.items():
        context = click.Context(command, info_name=f"cosmicloops {name}")
        yield f"## `{name}`"
        yield f"```text\n{command.get_usage(context).removeprefix('Usage: ')}\n```"
        yield from map(paragraph, inspect.cleandoc(command.help).split("\n\n"))
        options = [each for each in command.params if isinstance(each, click.Option) and not each.hidden]
        if records := [each.get_help_record(context) for each in options]:
            yield table(
                ["Option", "Meaning"], [[f"`{flag}`", " ".join(text.split())] for flag, text in records]
            )


def variables(declared):
    """The standard error of a mean shares the mean's row."""
    errors = {each.name for each in declared if each.description.startswith("standard error of mean_")}
    rows = []
    for each in declared:
        if each.name in errors:
            continue
        values = "; ".join(f"{number} {name.replace('_', ' ')}" for number, name in enumerate(each.flags))
        units = {None: "yours", "1": ""}.get(each.units, each.units)
        description = each.description + (f" ({values})" if values else "")
        mark = " ±" if f"{each.name}_error" in errors else ""
        rows.append([f"`{each.name}`{mark}", description, ", ".join(each.dims), units, each.frame])
    used = [column for column in range(5) if any(row[column] for row in rows)]
    header, *rows = (
        [row[i] for i in used] for row in [["Name", "Meaning", "Dimensions", "Units", "Frame"], *rows]
    )
    return table(header, rows)


def declared_by(*measures):
    return [
        each
        for measure in measures
        for each in (*measure.summary, *measure.per_batch, *measure.bins, measure.checksum)
    ]


def variables_page():
    direct, guided = (Config.read(SWEEP | {"sampling": name}) for name in ("direct", "guided"))
    yield "# Dataset variables"
    yield paragraph("""These are the variables of the dataset that `cl.run` and `cl.load` return. Each has its
        meaning in the attribute `long_name`. Each but your own and the parameters also has `units`. Work that
        is not yet done is 0 in
        `verdict` and in the checksums, and NaN in the other values for a loop. A mean that is marked ± has
        its standard error beside it, in a variable whose name ends in `_error`.""")
    yield table(
        ["Units or frame", "Meaning"],
        [
            ["None given", "A pure number or a word, whose `units` are `1`"],
            ["rad", "Units of σ, in which a first loop has length 2π"],
            ["rad^2", "The square of that unit"],
            ["c", "The speed of light"],
            ["G mu^2", "Gμ², where G is Newton's constant and μ is the tension"],
            ["L/(G mu)", "The first loop's length, over Gμ"],
            ["as drawn", "The frame in which the family drew the first loop"],
            ["at rest", "Each loop's own rest frame"],
        ],
    )
    yield "## Every sweep"
    yield "[Estimates and fits](../explanation/statistics.md) says how these are computed."
    yield variables([*declared_by(*direct.measures), dataset_layout.DONE])
    yield "## Coordinates"
    yield paragraph("""Only a pool of several seeds has `seed` and `source_batch`. Only direct and guided
    stores
        that are loaded together have `sampling`.""")
    names = ("SEED", "SOURCE_BATCH", "SAMPLING")
    every = dataset_layout.DatasetLayout(Config.read(SWEEP), [3], 1).coordinates
    yield variables([*every, *(getattr(dataset_layout, name) for name in names)])
    yield "## Fits"
    yield variables(FIT_VARIABLES)
    yield "These are the laws that are fitted to `p_stable`."
    rows = [
        [f"`{name}`", f"`{law.formula}`", ", ".join(law.parameters), "every" if name in LAWS else "guided"]
        for name, law in ALL_LAWS.items()
    ]
    yield table(["Law", "Formula", "Parameters", "Sweeps"], rows)
    yield "## Built-in measures"
    listed = []
    for name in names_offered():
        measures = [each for each in measures_for((name,)) if each.name == name]
        listed += declared_by(*measures)
        yield f"### `{name}`"
        yield paragraph(inspect.getdoc(QUANTITIES[name]))
        yield variables(declared_by(*measures) + [dataset_layout.DAUGHTER] * (name == "daughters"))
    for name in names_offered():
        alone = {each.name for each in measures_for((name,))}
        # A measure that this one implies has sections of its own.
        implied = [other for other in names_offered() if other in alone and other != name]
        elsewhere = alone | {each.name for each in measures_for(("daughters", *implied))}
        together = [each for each in measures_for(("daughters", name)) if each.name not in elsewhere]
        if together:
            yield f"### `daughters` with `{name}`"
            yield variables([each for each in declared_by(*together) if each not in listed])
    yield "## Your own measures"
    for role in MEASURE_ROLES:
        record = FunctionRecord.model_construct(name="mine:size", role=role, quantities=("size",))
        yield f"A function `size` under the key `{role}` gives these variables."
        yield variables(declared_by(UserMeasure(record, direct)))
    yield "## Guided sampling"
    yield paragraph("""[Guided loops](../how-to/guided.md) are not a fair sample, so these variables take the
    place
        of those of [every sweep](#every-sweep).""")
    yield variables(declared_by(*guided.measures))
    yield "## The dataset of a background"
    yield paragraph("""[`cl.background`](../how-to/background.md) returns these, and they are not in a store.
        For a sweep, all but `h2_omega_usual` also lie along its harmonics, cutoffs and scanned parameters.
        The last three are there only for a sweep or a list of loops. Besides these,
        `assumptions_checksum` ties each value to the assumptions in the attributes.""")
    yield variables(
        [*background.COORDINATES, background.H2_OMEGA, background.USUAL, *background.SAMPLE_VARIABLES]
    )
    yield "## The dataset of a rate of bursts"
    yield paragraph("""[`cl.burst_rate`](../how-to/bursts.md) returns these, along with `gmu`, `frequency` and
        `n_loops` as above. They too lie along any harmonics, cutoffs and parameters of a sweep.""")
    yield variables([bursts.AMPLITUDE, bursts.PER_YEAR, bursts.CONE, *bursts.SAMPLE_VARIABLES[:2]])


PAGES = {
    "config": config_page,
    "profile": profile_page,
    "commands": commands_page,
    "variables": variables_page,
}


def text_of(name):
    return "\n\n".join([NOTICE, *PAGES[name]()]) + "\n"


if __name__ == "__main__":
    for name in PAGES:
        Path(__file__).with_name("reference").joinpath(f"{name}.md").write_text(text_of(name), "utf-8")
