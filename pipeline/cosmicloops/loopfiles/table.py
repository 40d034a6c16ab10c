"""A loop from a table of its samples, its positions and velocities, or its steps."""

import re

from cosmicloops.loopfiles.loop_file_schema import LoopFile
from cosmicloops.loopfiles.sample_table import SAMPLES, SNAPSHOT, loop_of_samples
from cosmicloops.loopfiles.step_table import STEPS, keys_of_steps
from cosmicloops.loops.daughter import OneOfTheKinds
from cosmicloops.support.errors import InputError
from cosmicloops.support.table.cells import number_in
from cosmicloops.support.table.reader import explaining, table_of_text

_ADVICE = (
    "A table has the columns ax ay az bx by bz for samples of a′ and b′, x y z vx vy vz for positions and "
    "velocities, or half x y z for the steps of a polygon."
)
# A comment such as "rounding=1e-06", "scale=12.9" or "Scale: 12.9".
_SETTING = re.compile(
    r"#[ \t\"]*(rounding(?=\W{0,9}=)|(?i:scale))\W{0,9}?[=:][ \t]*(\d+,\d[\w+-]*|[\w.+*^-]*)"
)


def loop_of_text(text: str) -> OneOfTheKinds:
    with explaining(_ADVICE):
        table = table_of_text(text, (SAMPLES, SNAPSHOT, STEPS))
    settings = _settings_in_comments(text)
    if table.layout is STEPS:
        return LoopFile.of_arrays(keys_of_steps(table) | settings).build()
    settings.pop("rounding", None)  # Samples show their own.
    return LoopFile.of_arrays(settings).with_settings(loop_of_samples(table))


def _settings_in_comments(text: str) -> dict[str, str | float]:
    """Find the scale and the rounding. A value with a comma is left as text, so that it will be refused."""
    settings: dict[str, str | float] = {}
    for spelling, cell in _SETTING.findall(text):
        name = spelling.lower()
        if name == "scale" and cell[:1].isalpha():  # It is some other program's, such as scale=log.
            continue
        number = None if "," in cell else number_in(cell)
        value = cell if number is None else number
        if settings.setdefault(name, value) != value:
            raise InputError(f"Its comments give two values of {name}. Keep one.")
    return settings
