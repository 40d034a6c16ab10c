"""`Profile`, the user's description of the SLURM jobs that a sweep runs on."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cosmicloops.clusters.census import ADVICE
from cosmicloops.clusters.slurm.sbatch_options import is_reserved, words
from cosmicloops.support.settings import Listed, Settings, Whole

_MAX_CORES = 4096
_MAX_JOBS = 1000
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_UNIT_MEGABYTES = {"m": 1, "g": 2**10, "t": 2**20}
_TIME_WITH_UNIT = re.compile(r"(\d{1,9}(?:\.\d+)?) *(s|sec|seconds?|m|min|minutes?|h|hr|hours?|d|days?)")
# This matches an optional number of days and a hyphen, and then up to three fields with colons between them.
_SLURM_TIME = re.compile(r"(?:(\d{1,4})-)?(\d{1,6}(?::\d\d?){0,2})")


def _seconds(value: Any) -> int:
    """Parse a duration and return it in seconds. Accept SLURM's form (12:00:00) or a unit (90min)."""
    text = str(value).strip().lower()
    with_unit = _TIME_WITH_UNIT.fullmatch(text)
    in_slurm_form = _SLURM_TIME.fullmatch(text)
    if with_unit:
        number, unit = with_unit.groups()
        seconds = round(float(number) * _UNIT_SECONDS[unit[0]])  # A unit is known by its first letter.
    elif in_slurm_form and isinstance(value, str):
        days, clock = in_slurm_form.groups()
        fields = [int(field) for field in clock.split(":")]
        # SLURM reads the first field as hours if days are given or there are three fields, and otherwise as
        # minutes.
        field_units = (3600, 60, 1) if days or len(fields) == 3 else (60, 1)  # in seconds
        seconds = sum(field * size for field, size in zip(fields, field_units, strict=False))
        if days:
            seconds += int(days) * _UNIT_SECONDS["d"]
    else:
        raise ValueError(f"{value!r} is not a time; write it as text, such as 12:00:00, 2-00:00:00 or 90min")
    if not 1 <= seconds <= 365 * _UNIT_SECONDS["d"]:
        raise ValueError(f"{value} is out of range; give from a second to a year")
    return seconds


def _megabytes(value: Any) -> int:
    """Parse an amount of memory with a unit, such as 4GB, and return it in megabytes."""
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) *([mgt])(?:i?b)?", str(value).strip().lower())
    if match:
        number, unit = match.groups()
        megabytes = float(number) * _UNIT_MEGABYTES[unit]
        if megabytes >= 1:
            return round(megabytes)
    raise ValueError(f"{value!r} is not an amount of memory; give a number and a unit, such as 4GB")


def _integer_as_text(value: Any) -> Any:
    """Convert an int to text, as YAML reads a name such as the account 1234 as a number."""
    return str(value) if type(value) is int else value


def _one_line(text: str) -> str:
    if not text.isprintable() or not text.strip():
        raise ValueError(f"{text!r} must be one line of text")
    return text.strip()


def _directive(text: str) -> str:
    """Check one of the user's options for sbatch, and return it without any leading #SBATCH."""
    option = _one_line(text).removeprefix("#SBATCH").strip()
    if not option.startswith("-"):
        raise ValueError(f"{text!r} is not an option of sbatch; write one such as --qos=long")
    try:
        reserved = [word for word in words([option]) if is_reserved(word)]
    except ValueError:
        raise ValueError(f"{option} has an open quote, or ends in a backslash; correct it") from None
    if reserved:
        raise ValueError(
            f"{reserved[0]} is not allowed, as the driver names, counts and watches its jobs; remove it"
        )
    return option


Seconds = Annotated[int, BeforeValidator(_seconds)]
Megabytes = Annotated[int, BeforeValidator(_megabytes)]
Line = Annotated[str, BeforeValidator(_integer_as_text), AfterValidator(_one_line)]


class Profile(Settings):
    cores: Annotated[Whole, Field(ge=1, le=_MAX_CORES)] = Field(
        description=f"The cores of each worker job, up to {_MAX_CORES:,}."
    )
    walltime: Seconds = Field(
        description="The time limit of each worker job. Write it as SLURM does, as in `12:00:00`, or with a "
        "unit, as in `90min`. A job that reaches its limit is replaced."
    )
    memory: Megabytes | None = Field(
        None,
        description="The memory of each worker job, with a unit, as in `4GB`, which is 4096M. "
        f"{ADVICE} Leave it out where the site forbids `--mem`. With `--mem-per-cpu` among the "
        "`directives`, it only sets the limit that the workers keep to.",
    )
    jobs: Annotated[Whole, Field(ge=1, le=_MAX_JOBS)] = Field(
        1, description=f"The number of worker jobs that are kept queued or running, up to {_MAX_JOBS:,}."
    )
    partition: Line | None = Field(None, description="The partition to submit to. By default SLURM chooses.")
    account: Line | None = Field(None, description="The account to charge. By default SLURM chooses.")
    setup: Annotated[tuple[str, ...], Listed] = Field(
        (), description="Shell lines that run first in each job. The job stops at any that fails."
    )
    directives: Annotated[tuple[Annotated[str, AfterValidator(_directive)], ...], Listed] = Field(
        (), description="More options for `sbatch`, such as `--qos=long`. The driver's job gets them too."
    )
    interface: Line | None = Field(
        None,
        description="The network on which the workers reach the driver, such as `ib0`. By default it is "
        "that of the default route.",
    )
    processes: Annotated[Whole, Field(ge=1)] = Field(
        1,
        description="The worker processes that share a job's cores. One is enough, as it starts a child "
        "process for each core when the work is long.",
    )
    python: Line | None = Field(
        None,
        description="The Python that the jobs run, which by default is the one that you are running. It "
        "must have the same version and source of this package.",
    )
    connect_timeout: Seconds = Field(
        120,
        description="How long a running job may take to connect, with a unit, as in `5min`. The default is "
        "in seconds. Time in the queue is not limited.",
    )
    driver_memory: Megabytes | None = Field(
        None,
        description="The memory of the driver's job, under `submit`. It is 2GB by default, but no memory is "
        "asked for if `memory` is left out too.",
    )
    driver_walltime: Seconds | None = Field(
        None, description="The time limit of the driver's job, under `submit`. By default it is `walltime`."
    )
    tls: bool = Field(
        True,
        description="Whether connections need this run's own credentials. Turn it off only on a private "
        "network.",
    )
    dashboard: Line | None = Field(
        None,
        description="The `host:port` of Dask's dashboard, which needs bokeh and has no password. By default "
        "it is off.",
    )

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.cores % self.processes:
            raise ValueError(
                f"processes: {self.processes} does not divide the {self.cores} cores; change one of them"
            )
        if self.dashboard and not re.fullmatch(r"[\w.-]+:\d{1,5}", self.dashboard):
            raise ValueError(
                "dashboard: give a host and a port, such as 127.0.0.1:8787, or leave this key out"
            )
        return self

    def as_typed(self) -> dict[str, Any]:
        """Return the settings as a user would write them, in a form that reads back as this profile."""
        values = self.model_dump(mode="json", exclude_none=True)
        units = {
            "memory": "M",
            "driver_memory": "M",
            "walltime": "s",
            "driver_walltime": "s",
            "connect_timeout": "s",
        }
        return values | {key: f"{values[key]}{unit}" for key, unit in units.items() if key in values}
