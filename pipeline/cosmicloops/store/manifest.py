"""The manifest, in which a store records its config, the batches requested, and whether it is complete.

The main copy of the manifest is an attribute of the variable `verdict_checksum`, because xarray wipes the
root attributes when it appends a variable to a store. The root attributes hold a second copy. That copy is
easier for people to find, and it lets an older release of cosmicloops see the format version and refuse a
store that is too new for it.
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
from cosmicloops.usercode.records import FAMILY_KEY, is_user_defined

FORMAT = "cosmicloops"
FORMAT_VERSION = 4  # the newest format that this release can read
_ATTRIBUTE = "sweep"  # the attribute of `verdict_checksum` that holds the manifest


def format_for(config: Config) -> int:
    """Return the oldest store format that can hold this sweep, so that as many releases as possible read it.

    docs/reference/store-format.md lists what each format added.
    """
    # Format 3 has a fixed set of columns (stored variables) for each measure, only scalar results from users'
    # functions, no `radiation_rtol`, and no option for cascades other than `rejoin`.
    user_returns_arrays = any(record.arrays for record in config.functions)
    rule_needs_format_4 = any(name != "rejoin" for name in config.rule.changes)
    if config.must_record_columns or user_returns_arrays or config.radiation_rtol or rule_needs_format_4:
        return 4
    # Format 2 has no scanned `axes`, no `parameters`, no `measure_daughters`, no built-in measures beyond
    # `FIRST_MEASURES`, and no quantities returned by a user's family.
    user_family = config.record(FAMILY_KEY)
    newer_measures = [
        name for name in config.measure if name not in FIRST_MEASURES and not is_user_defined(name)
    ]
    keys_need_format_3 = config.axes or config.parameters or config.measure_daughters or newer_measures
    if keys_need_format_3 or (user_family and user_family.quantities):
        return 3
    return 2


@cache
def software_in_use() -> str:
    """Return the versions of cosmicloops, Python and the main libraries, as JSON."""
    libraries = {name: version(name) for name in ("numpy", "numba", "scipy", "distributed", "xarray", "zarr")}
    return json.dumps({"cosmicloops": __version__, "python": platform.python_version(), **libraries})


class Goal(NamedTuple):
    """The number of batches that is requested for one harmonic.

    The harmonic first gets `least` batches. If `relative_error` is set, batches are then added until p_stab
    has that relative error, or until there are `most` batches.
    """

    least: int
    most: int
    relative_error: float | None

    @classmethod
    def of(cls, config: Config) -> "Goal":
        return cls(least=config.batches, most=config.most_batches, relative_error=config.relative_error)

    def covers(self, other: "Goal") -> bool:
        """Say whether reaching this goal implies reaching the goal `other`."""
        if other.most <= self.least:
            return True
        # Goals with the same `least` test their errors at the same numbers of batches.
        includes_same_tests = self.least == other.least and self.most >= other.most
        return includes_same_tests and (self.relative_error or 0) <= (other.relative_error or 0)


@dataclass(frozen=True)
class Manifest:
    """A store's record of its config, its goals and its size.

    `goals` maps each harmonic to its goal, in the order of the rows of the stored arrays. `batches` is the
    length of the arrays' batch axis, and `version` is the store format. For a complete store, `summary` maps
    the name of each summary variable, such as `p_stable`, to the CRC-32 of its values. `software` is the JSON
    from `software_in_use`.
    """

    config: Config
    goals: dict[int, Goal]
    batches: int
    complete: bool = False
    software: str = "{}"
    version: int = 2
    summary: dict[str, int] = field(default_factory=dict)

    def updated_for(self, config: Config, *, keep_goals: bool = False) -> "Manifest":
        """Return this manifest, updated to what the store needs in order to run `config`.

        The harmonics in `config` get its goal, and all other harmonics keep their old goals. A complete store
        also keeps any old goal that covers the new one, so that the extra batches are still recomputed if
        they are ever lost. With `keep_goals`, every harmonic that is already in the store keeps its old goal.
        """
        goal = Goal.of(config)
        unchanged = {n for n, old in self.goals.items() if keep_goals or (self.complete and old.covers(goal))}
        new_goals = {n: goal for n in config.harmonics if n not in unchanged}
        goals = dict(sorted((self.goals | new_goals).items()))
        config = config.joined(self.config).model_copy(update={"harmonics": tuple(goals)})
        batches = max(self.batches, *(each.most for each in goals.values()))
        return Manifest(
            config, goals, batches, complete=False, software=software_in_use(), version=format_for(config)
        )

    @cached_property
    def schema(self) -> Schema:
        return Schema(self.config, list(self.goals), self.batches)

    @cached_property
    def rows(self) -> dict[int, int]:
        """The index of each harmonic in the stored arrays."""
        return {harmonic: row for row, harmonic in enumerate(self.goals)}

    @property
    def attrs(self) -> dict[str, Any]:
        """The root attributes. They are all numbers or strings, so that netCDF can store them too."""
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
        """Return a variable's attributes. For `verdict_checksum`, the attributes include this manifest."""
        if variable.name != VERDICT_CHECKSUM:
            return variable.attrs
        return variable.attrs | {_ATTRIBUTE: json.dumps(self.attrs | {"summary": self.summary})}


def read_manifest(path: Path) -> Manifest | None:
    """Return a store's manifest, or None if there is no store or every copy of its manifest is lost.

    Raise an error if the store's format is too new for this release, or if the manifest is malformed.
    """
    if not os.path.isdir(path):
        return None
    try:
        checksum_attrs = read_attrs(array_folder(path, VERDICT_CHECKSUM))
        main_copy = json.loads(checksum_attrs.get(_ATTRIBUTE, "{}"))
        copies = [copy for copy in (main_copy, *root_attributes(path)) if copy.get("format") == FORMAT]
        newest = max((copy.get("format_version", 0) for copy in copies), default=0)
        if newest > FORMAT_VERSION:
            raise CosmicLoopsError(
                f"{path} has store format {newest}, and this cosmicloops reads up to "
                f"format {FORMAT_VERSION}. Upgrade cosmicloops."
            )
        copies = [copy for copy in copies if "goals" in copy]  # The root of a scan has no goals.
        if not copies:
            return None
        preferred = copies[0]  # This is the main copy, unless that has been lost.
        # A driver updates the copies one at a time, so they may disagree if it was killed or is still
        # writing. The store therefore counts as complete only if every copy with the same config says so.
        complete = all(copy["complete"] for copy in copies if copy["config"] == preferred["config"])
        return replace(_parse(json.dumps(preferred)), complete=complete)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise CosmicLoopsError(
            f"The attributes of {path} have been altered. Restore them from the original, or use a new store."
        ) from None


@lru_cache(maxsize=4)
def _parse(text: str) -> Manifest:
    """Return the manifest that some JSON describes.

    The result is cached, as the same manifest is often read repeatedly, and its config is slow to validate.
    """
    attrs = json.loads(text)
    return Manifest(
        config=Config.from_attrs(attrs),
        goals={
            int(harmonic): Goal(int(least), int(most), relative_error)
            for harmonic, least, most, relative_error in json.loads(attrs["goals"])
        },
        batches=int(attrs["batches"]),
        software=str(attrs["software"]),
        version=int(attrs["format_version"]),
        summary=dict(attrs.get("summary", {})),
    )


def root_attributes(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the root attributes, and their copy in `.zmetadata`. Either is empty if it cannot be read."""
    attrs = read_attrs(path)
    if attrs.get("format") == FORMAT and "scan" in attrs:
        # A scan's consolidated copy is in a large file, and is not needed.
        return attrs, {}
    return attrs, read_json(path / ".zmetadata").get("metadata", {}).get(".zattrs", {})
