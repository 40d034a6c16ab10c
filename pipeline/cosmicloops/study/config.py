"""A sweep's config: the loops that it draws, and how a store records it and compares it with its own."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, cast

from pydantic import Field

from cosmicloops.families.base import BuiltInFamily
from cosmicloops.loops.interface import Loops
from cosmicloops.study.keys import MAX_CUTOFFS, STORED, Keys, with_implied
from cosmicloops.study.user_functions.records import FunctionRecord, is_users, short_name
from cosmicloops.support.errors import InputError

# Stores that differ in any of these hold different things. The seed is apart: it may differ in a pool.
# The family stands for its parameters too.
PHYSICS = ("family", "sampling", "batch_size", "method", "grid_points")
# A store can gain these, and the stores of a pool agree in them.
QUESTIONS = ("cutoffs", "measure", "measure_stable")


class Config(Keys):
    # These are not keys. A config that was read from a store has the records and never the code.
    functions: tuple[FunctionRecord, ...] = Field((), exclude=True)
    slots: int = Field(1, exclude=True)  # room for the daughters of one batch
    code: Any = Field(None, exclude=True, repr=False)

    @property
    def attrs(self) -> dict[str, Any]:
        """As a store or a dataset records it."""
        records = (
            {"code": json.dumps([each.model_dump() for each in self.functions])} if self.functions else {}
        )
        slots = {"daughter_slots": self.slots} if "daughters" in self.measure else {}
        return {"config": self.model_dump_json(), **records, **slots}

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any], **changes: Any) -> "Config":
        config: Config = cls.model_validate(json.loads(attrs["config"]) | changes, context=STORED)
        if "daughters" in config.measure:
            config = config.with_slots(int(attrs["daughter_slots"]))
        if not config.named_functions:
            return config
        records = tuple(FunctionRecord.model_validate(each) for each in json.loads(attrs["code"]))
        if sorted((each.name, each.role) for each in records) != sorted(config.named_functions):
            raise ValueError("the records are of other functions")
        return config.model_copy(update={"functions": records})

    def with_slots(self, slots: int) -> "Config":
        return self.model_copy(update={"slots": max(1, slots)})

    def record(self, key: str) -> FunctionRecord | None:
        return next((each for each in self.functions if each.key == key), None)

    @property
    def identity(self) -> list[object]:
        """With a harmonic and a cutoff, these fix a batch's results. They are part of the store format."""
        grid = self.grid_points if self.method == "grid" else None
        start, end = self.loop_family.identity
        return [self.seed, *start, self.batch_size, grid, *end, *(["guided"] if self.is_guided else [])]

    def draw(self, harmonic: int, first: int, count: int) -> Loops:
        """Loops of one harmonic of a built-in family, numbered batch · batch_size + index."""
        return cast(BuiltInFamily, self.loop_family).draw(self.seed, harmonic, first, count)

    def joined(self, held: "Config") -> "Config":
        """With the cutoffs and measures that a store holds, as well as its own."""
        cutoffs = tuple(sorted({*self.cutoffs, *held.cutoffs}))
        if len(cutoffs) > MAX_CUTOFFS:
            raise InputError(
                f"cutoffs: with the store's own there would be {len(cutoffs)}, and the limit is "
                f"{MAX_CUTOFFS}. Give fewer, or use a new store."
            )
        left_out = [each for each in held.functions if not self.record(each.key)]
        records = [*self.functions, *(each.model_copy(update={"is_dormant": True}) for each in left_out)]
        names = {role: {each.name for each in records if each.role == role} for role in QUESTIONS[1:]}
        names["measure"] |= {name for name in (*self.measure, *held.measure) if not is_users(name)}
        changes = {
            "cutoffs": cutoffs,
            "slots": held.slots,
            "functions": tuple(sorted(records, key=lambda each: each.key)),
        }
        return self.model_copy(update=changes | {role: with_implied(each) for role, each in names.items()})

    def differences(self, other: "Config", keys: tuple[str, ...]) -> str:
        """The keys that differ, as text; empty if there are none."""
        ours, theirs = self.model_dump(mode="json"), other.model_dump(mode="json")
        for settings in (ours, theirs):  # a function is the same in any file
            settings |= {key: sorted(map(short_name, settings[key])) for key in QUESTIONS[1:]}
        unused = [] if "grid" in (self.method, other.method) else ["grid_points"]
        if is_users(self.family) and is_users(other.family):
            unused.append("family")  # Their records decide.
        elif "family" in keys and self.family == other.family:
            ours, theirs = ours | self.loop_family.parameters, theirs | other.loop_family.parameters
            keys = (*keys, *self.loop_family.parameters)
        return "; ".join(
            f"setting {key} is {ours[key]} and not {theirs[key]}"
            for key in keys
            if ours[key] != theirs[key] and key not in unused
        )


def config_of(dataset: Any) -> Config:
    with suppress(KeyError, TypeError, ValueError):
        if hasattr(dataset, "data_vars"):
            return Config.from_attrs(dataset.attrs)
    raise InputError("Give the dataset of a sweep, as cosmicloops.load returns it.")
