"""A sweep's whole config, with its measures and sampling, and the form in which a store records it."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self, cast

from pydantic import ValidationInfo, field_validator, model_validator

from cosmicloops.config.keys import MAX_CUTOFFS, MEASURE_KEYS, STORED, Keys
from cosmicloops.families.base import BuiltInFamily
from cosmicloops.loops.interface import Loops
from cosmicloops.measures.base import Measure
from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.measures.registry import measure_with, measures_for, names_offered, with_implied
from cosmicloops.measures.released import RELEASED_COLUMNS
from cosmicloops.measures.sampling.base import Sampling
from cosmicloops.measures.sampling.drawing import SAMPLINGS
from cosmicloops.measures.users import UsersMeasure
from cosmicloops.physics.cascade.rule import CascadeRule
from cosmicloops.support.errors import CosmicLoopsError, InputError
from cosmicloops.support.settings import check_known
from cosmicloops.usercode.records import (
    MEASURE_ROLES,
    FunctionRecord,
    Role,
    check_variable_name,
    is_users,
    key_of,
    short_name,
)

# Stores that differ in any of these hold different things. The seed is apart: it may differ in a pool.
# The family stands for its parameters too.
PHYSICS = ("family", "sampling", "batch_size", "method", "grid_points", *CascadeRule._fields)
# A store can gain these, and the stores of a pool agree in them.
QUESTIONS = ("cutoffs", *MEASURE_ROLES, *MEASURE_KEYS)

_LISTING_FORMAT = 4  # the first store format that lists its columns
BUILT_IN = "built-in "  # It marks a quantity that is to be computed again, as a function may share its name.
_PARAMETER = "parameter "  # A user's parameter may have the name of a key.


class Config(Keys):
    @field_validator("sampling")
    @classmethod
    def _known_sampling(cls, name: str) -> str:
        check_known("sampling", name, SAMPLINGS)
        return name

    @field_validator(*MEASURE_ROLES)
    @classmethod
    def _known_measures(cls, names: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        check_measure_names(names, str(info.field_name))
        return with_implied(names)

    @model_validator(mode="after")
    def _measures_agree(self) -> Self:
        if self.measure_daughters:
            vars(self)["measure"] = with_implied({*self.measure, "daughters"})
        self.sampler.check(self)
        vars(self)["measure"] = names_under_rule(self.measure, self.rule, vars(self))
        check_distinct(self.named_functions)
        return self

    @property
    def sampler(self) -> Sampling:
        """The way of sampling, as an object."""
        return SAMPLINGS[self.sampling]

    @property
    def measures(self) -> list[Measure]:
        """The verdicts and any weights come first, as the others may use them."""
        return [*(each() for each in self.sampler.measures), *self.built_in_measures, *self.users_measures]

    @property
    def built_in_measures(self) -> list[QuantityMeasure]:
        """Each has the columns that the store has. A later column gives way to a name of the user's."""
        measures = []
        for measure in measures_for(self.measure, is_weighted=self.sampler.is_weighted):
            names = self.columns.get(measure.name, measure.names)
            released = RELEASED_COLUMNS.get(measure.name, names)
            if names != released:
                taken = self._users_names
                names = tuple(name for name in names if name in released or name.lower() not in taken)
            if names:
                measures.append(measure_with(measure, names))
        return measures

    @property
    def _users_names(self) -> set[str]:
        """Those of the parameters and of the user's variables, in lower case."""
        variables = (each.name for measure in self.users_measures for each in measure.per_batch)
        return {name.lower() for name in (*self.parameters, *self.axes, *variables)}

    @property
    def held_columns(self) -> dict[str, tuple[str, ...]]:
        """The variables of each built-in measure that the names imply. In an older store it may have none."""
        absent = {each.name: () for each in measures_for(self.measure)}
        return absent | {each.name: each.names for each in self.built_in_measures}

    @property
    def has_later_columns(self) -> bool:
        """Whether a store of format 3 could not say which variables it has."""
        return any(names != RELEASED_COLUMNS.get(name, ()) for name, names in self.held_columns.items())

    @property
    def users_measures(self) -> list[UsersMeasure]:
        """A family has one too, if it returns the numbers that it drew."""
        is_weighted = self.sampler.is_weighted
        return [
            UsersMeasure(each, self.origin, is_weighted=is_weighted)
            for each in self.functions
            if each.quantities
        ]

    @property
    def lists_daughters(self) -> bool:
        return "daughters" in with_implied(self.measure)

    @property
    def attrs(self) -> dict[str, Any]:
        """As a store or a dataset records it."""
        records = {"code": json.dumps([each.as_stored for each in self.functions])} if self.functions else {}
        slots = {"daughter_slots": self.slots} if self.lists_daughters else {}
        columns = {"columns": json.dumps(self.held_columns)} if self.has_later_columns else {}
        return {"config": self.model_dump_json(), **records, **slots, **columns}

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any], **changes: Any) -> "Config":
        listed = json.loads(attrs["columns"]) if _lists_columns(attrs) else RELEASED_COLUMNS
        _refuse_unknown(listed)
        config: Config = cls.model_validate(json.loads(attrs["config"]) | changes, context=STORED)
        config = config.with_columns(listed)
        if config.lists_daughters:
            config = config.with_slots(int(attrs["daughter_slots"]))
        if not config.named_functions:
            return config
        records = tuple(FunctionRecord.model_validate(each) for each in json.loads(attrs["code"]))
        if sorted((each.name, each.role) for each in records) != sorted(config.named_functions):
            raise ValueError("the records are of other functions")
        return config.model_copy(update={"functions": records})

    def with_columns(self, columns: Mapping[str, Sequence[str]]) -> "Config":
        """Return it as the config of a store that has these variables for each measure, and no others."""
        held = {each.name: tuple(columns.get(each.name, ())) for each in measures_for(self.measure)}
        return self.model_copy(update={"columns": held})

    def with_shared_columns(self, stored: Sequence["Config"]) -> "Config":
        """Return it with the columns that all the stores which have a measure have for it."""
        columns = self.held_columns
        for measure in measures_for(self.measure):
            held = list(filter(None, (each.held_columns.get(measure.name) for each in stored)))
            if held:
                columns[measure.name] = tuple(name for name in held[0] if all(name in each for each in held))
        return self.with_columns(columns)

    def with_slots(self, slots: int) -> "Config":
        return self.model_copy(update={"slots": max(1, slots)})

    @property
    def identity(self) -> list[object]:
        """With a harmonic and a cutoff, these fix a batch's results. They are part of the store format."""
        grid = self.grid_points if self.method == "grid" else None
        start, end = self.loop_family.identity
        return [self.seed, *start, self.batch_size, grid, *end, *self.sampler.identity, *self.rule.identity]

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
        names = {role: {each.name for each in records if each.role == role} for role in MEASURE_ROLES}
        names["measure"] |= {name for name in (*self.measure, *held.measure) if not is_users(name)}
        again = held._measures_of(self.recompute)
        changes = {
            "cutoffs": cutoffs,
            **self._keys_kept_from(held),
            "slots": held.slots,
            "columns": {
                name: each for name, each in (self.columns | held.columns).items() if name not in again
            },
            "functions": tuple(sorted(records, key=lambda each: each.key)),
        }
        return self.model_copy(update=changes | {role: with_implied(each) for role, each in names.items()})

    def _keys_kept_from(self, held: "Config") -> dict[str, Any]:
        """Return the keys of the measures that a store has already, with the store's own values."""
        kept = {}
        for key, (measure, default) in MEASURE_KEYS.items():
            if measure in held.measure:
                kept[key] = getattr(held, key)
                if getattr(self, key) not in (None, kept[key] or default):
                    raise InputError(
                        f"{key}: the store's {measure} was measured with {kept[key] or default}. Leave this "
                        f"key out, or use a new store."
                    )
        return kept

    def without(self, keys: Collection[str]) -> "Config":
        """Return it without the user's measures that have these keys, or the values of such built-in ones."""
        kept = tuple(each for each in self.functions if each.key not in keys)
        names: dict[str, Any] = {
            role: tuple(
                name for name in getattr(self, role) if not is_users(name) or key_of(name, role) not in keys
            )
            for role in MEASURE_ROLES
        }
        columns = self.columns | dict.fromkeys(self._measures_of(keys), ())
        return self.model_copy(update={"functions": kept, "columns": columns, **names})

    def _measures_of(self, keys: Collection[str]) -> list[str]:
        """Return the built-in measures that these keys name. Each such key is a quantity's, after a mark."""
        return [each.name for each in measures_for(self.measure) if BUILT_IN + each.quantity.name in keys]

    def differences(self, other: "Config", keys: tuple[str, ...]) -> str:
        """The keys that differ, as text; empty if there are none."""
        ours = self._to_compare()
        theirs = other._to_compare()
        unused = [] if "grid" in (self.method, other.method) else ["grid_points"]
        if "family" in keys and ours["family"] == theirs["family"]:
            names = {*self.loop_family.parameters, *other.loop_family.parameters} - {*self.axes, *other.axes}
            keys = (*keys, *(f"{_PARAMETER}{name}" for name in sorted(names)))
        return "; ".join(
            f"setting {key.removeprefix(_PARAMETER)} is {ours.get(key)} and not {theirs.get(key)}"
            for key in keys
            if ours.get(key) != theirs.get(key) and key not in unused
        )

    def _to_compare(self) -> dict[str, Any]:
        """A function is the same in any file, and the records decide whether two families are."""
        settings = self.model_dump(mode="json")
        settings |= {role: sorted(map(short_name, getattr(self, role))) for role in MEASURE_ROLES}
        settings |= {_PARAMETER + name: value for name, value in self.loop_family.parameters.items()}
        settings |= {key: getattr(self, key) or default for key, (_, default) in MEASURE_KEYS.items()}
        settings |= {name: json.dumps(value) for name, value in self.rule._asdict().items()}
        return settings | {"family": "your own" if is_users(self.family) else self.family}


def check_measure_names(names: Collection[str], key: str) -> None:
    """Raise a ValueError unless each is a built-in measure that this key takes, or a function's name."""
    for name in names:
        if name.endswith("<lambda>"):
            raise ValueError(
                "a lambda has no name to store its values under; define it with def, or name it in a dict"
            )
        if is_users(name):
            check_variable_name(short_name(name))
        elif key != "measure":
            raise ValueError(
                f"this key takes your own functions, as in mine:size; put {name[:60]} under measure"
            )
        else:
            check_known("measure", name, [*names_offered(), "your_file:function"])


def names_under_rule(names: Collection[str], rule: CascadeRule, keys: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the measures with those that the rule implies. A ValueError says if a key has no use."""
    if "joins" in names and not rule.rejoin:
        raise ValueError("measure: there are joins only if the daughters may rejoin; add rejoin: true")
    names = with_implied({*names, *rule.measures})
    for key, (measure, _) in MEASURE_KEYS.items():
        if keys.get(key) and measure not in names:
            raise ValueError(f"{key}: add {measure} to measure, or leave this key out")
    return names


def check_distinct(functions: list[tuple[str, Role]]) -> None:
    keys = [key_of(*each) for each in functions]
    twice = [key for key in keys if keys.count(key) > 1]
    if twice:
        raise ValueError(f"measure: two functions are called {twice[0]}; rename one, or list it once")


def _lists_columns(attrs: Mapping[Any, Any]) -> bool:
    """An older store's user may have given it an attribute of this name."""
    return "columns" in attrs and attrs.get("format_version", _LISTING_FORMAT) >= _LISTING_FORMAT


def _refuse_unknown(columns: Mapping[str, Sequence[str]]) -> None:
    known = {each.name: each.names for each in measures_for(tuple(names_offered()))}
    for measure, names in columns.items():
        if unknown := [name for name in names if name not in known.get(measure, ())]:
            raise CosmicLoopsError(
                f"Only a later version knows this sweep's variable {unknown[0]}. Upgrade cosmicloops."
            )
