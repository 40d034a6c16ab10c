"""What a store holds and was asked to hold.

The manifest is an attribute of `verdict_checksum`, where appending a variable with xarray cannot wipe
it. The root attributes repeat it for people, and for older releases to refuse.
"""

import json
import os
import platform
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from cosmicloops import __version__
from cosmicloops.measures.released import FIRST_MEASURES
from cosmicloops.measures.variables import Variable
from cosmicloops.store.format import Schema
from cosmicloops.store.staging import array_folder
from cosmicloops.store.zarr_arrays import read_attrs, read_json
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import VERDICT_CHECKSUM
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.usercode.records import is_users

FORMAT = "cosmicloops"
FORMAT_VERSION = 4  # the newest format that this release can read
_ATTRIBUTE = "sweep"


def format_for(config: Config) -> int:
    """Return the oldest format that can hold this sweep, so that as many releases as possible can read it."""
    has_arrays = any(record.arrays for record in config.functions)
    has_later_rule = any(name != "rejoin" for name in config.rule.changes)
    if config.has_later_columns or has_arrays or config.radiation_rtol or has_later_rule:
        return 4
    family = config.record("")  # A user's family has the empty key.
    later_measures = [name for name in config.measure if name not in FIRST_MEASURES and not is_users(name)]
    has_later_keys = config.axes or config.parameters or config.measure_daughters or later_measures
    if has_later_keys or (family and family.quantities):
        return 3
    return 2


@cache
def software_in_use() -> str:
    """Return the versions of cosmicloops, Python and the main libraries, as JSON."""
    libraries = {name: version(name) for name in ("numpy", "numba", "scipy", "distributed", "xarray", "zarr")}
    return json.dumps({"cosmicloops": __version__, "python": platform.python_version(), **libraries})


class Goal(NamedTuple):
    """How many batches one harmonic is to have.

    It gets `least` batches, and then more until it reaches `relative_error` or has `most`.
    """

    least: int
    most: int
    relative_error: float | None

    @classmethod
    def of(cls, config: Config) -> "Goal":
        return cls(config.batches, config.most_batches, config.relative_error)

    def covers(self, other: "Goal") -> bool:
        """Say whether a harmonic that has reached this goal has reached the other too."""
        if other.most <= self.least:
            return True
        # Goals with the same `least` test their errors at the same numbers of batches.
        passes_same_steps = self.least == other.least and self.most >= other.most
        return passes_same_steps and (self.relative_error or 0) <= (other.relative_error or 0)


@dataclass(frozen=True)
class Manifest:
    """A store's record of its config, its goals and its size.

    `goals` has the harmonics in the order in which their rows were written. `summary` has a CRC-32 of each
    summary variable of a complete store.
    """

    config: Config
    goals: dict[int, Goal]
    batches: int
    complete: bool = False
    software: str = "{}"
    version: int = 2
    summary: dict[str, int] = field(default_factory=dict)

    def asked_for(self, config: Config, *, keep_goals: bool = False) -> "Manifest":
        """Return the manifest that this store needs in order to run a config.

        The config's harmonics get its goal, and other harmonics keep theirs. A goal that was reached is not
        lowered, so that its batches are still mended if they are lost. With `keep_goals`, every harmonic that
        the store already has keeps its goal.
        """
        goal = Goal.of(config)
        kept = {n for n, old in self.goals.items() if keep_goals or (self.complete and old.covers(goal))}
        changed = {n: goal for n in config.harmonics if n not in kept}
        goals = dict(sorted((self.goals | changed).items()))
        config = config.joined(self.config).model_copy(update={"harmonics": tuple(goals)})
        batches = max(self.batches, *(each.most for each in goals.values()))
        return Manifest(config, goals, batches, False, software_in_use(), format_for(config))

    @cached_property
    def schema(self) -> Schema:
        return Schema(self.config, list(self.goals), self.batches)

    @cached_property
    def rows(self) -> dict[int, int]:
        """The index of each harmonic in the stored arrays."""
        return {harmonic: row for row, harmonic in enumerate(self.goals)}

    @property
    def attrs(self) -> dict[str, Any]:
        """The root attributes. They are only numbers and text, so that netCDF can hold them as they are."""
        return {
            "format": FORMAT,
            "format_version": self.version,
            **self.config.attrs,
            "goals": json.dumps([[harmonic, *goal] for harmonic, goal in self.goals.items()]),
            "batches": self.batches,
            "complete": int(self.complete),
            "software": self.software,
        }

    def attrs_of(self, variable: Variable) -> dict[str, Any]:
        """Return a variable's attributes. Those of `verdict_checksum` include this manifest."""
        if variable.name != VERDICT_CHECKSUM:
            return variable.attrs
        return variable.attrs | {_ATTRIBUTE: json.dumps(self.attrs | {"summary": self.summary})}


def read_manifest(path: Path) -> Manifest | None:
    """Return a store's manifest, or None if no copy of it is left."""
    if not os.path.isdir(path):
        return None
    try:
        own = json.loads(read_attrs(array_folder(path, VERDICT_CHECKSUM)).get(_ATTRIBUTE, "{}"))
        copies = [copy for copy in (own, *root_attributes(path)) if copy.get("format") == FORMAT]
        newest = max((copy.get("format_version", 0) for copy in copies), default=0)
        if newest > FORMAT_VERSION:
            raise CosmicLoopsError(
                f"{path} has store format {newest}, and this cosmicloops reads up to "
                f"format {FORMAT_VERSION}. Upgrade cosmicloops."
            )
        copies = [copy for copy in copies if "goals" in copy]
        if not copies:
            return None
        # The copies are written one after the other, and a driver may have written only some of them.
        complete = all(copy["complete"] for copy in copies if copy["config"] == copies[0]["config"])
        return replace(_parse(json.dumps(copies[0])), complete=complete)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise CosmicLoopsError(
            f"The attributes of {path} have been altered. Restore them from the original, or use a new store."
        ) from None


@lru_cache(maxsize=4)
def _parse(text: str) -> Manifest:
    """Return the manifest that some JSON describes.

    This is cached, as a manifest is often read several times running, and its config is slow to check.
    """
    attrs = json.loads(text)
    return Manifest(
        Config.from_attrs(attrs),
        {int(n): Goal(int(least), int(most), error) for n, least, most, error in json.loads(attrs["goals"])},
        int(attrs["batches"]),
        software=str(attrs["software"]),
        version=int(attrs["format_version"]),
        summary=dict(attrs.get("summary", {})),
    )


def root_attributes(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the root attributes and their consolidated copy. Each is empty if it cannot be read."""
    attrs = read_attrs(path)
    if attrs.get("format") == FORMAT and "scan" in attrs:
        # A scan's consolidated copy is in a large file, and is not needed.
        return attrs, {}
    return attrs, read_json(path / ".zmetadata").get("metadata", {}).get(".zattrs", {})
