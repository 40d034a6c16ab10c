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

# Stores that differ in any of these keys hold different things. The seed is not listed, as it may differ in a
# pool. The key "family" stands for the family's parameters too.
PHYSICS = ("family", "sampling", "batch_size", "method", "grid_points", *CascadeRule._fields)
# These keys say what is asked of the loops. A store can gain more, and the stores of a pool must agree.
QUESTIONS = ("cutoffs", *MEASURE_ROLES, *MEASURE_KEYS)

_LISTING_FORMAT = 4  # the first store format that lists its columns
# This prefix marks a built-in quantity that is to be computed again, as a user's function may share its name.
BUILT_IN = "built-in "
# This prefix marks a parameter in a comparison of configs, as a user's parameter may have the name of a key.
_PARAMETER = "parameter "


class Config(Keys):
    """The keys of a sweep, joined to the measures and the way of sampling that they name."""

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
        # The model is frozen, so `measure` is changed by way of `vars`.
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
        """All the measures. The verdicts and any weights come first, as the others may use them."""
        return [*(each() for each in self.sampler.measures), *self.built_in_measures, *self.users_measures]

    @property
    def built_in_measures(self) -> list[QuantityMeasure]:
        """The built-in measures, each with just the columns that the store has.

        A column that is newer than format 3 is left out if the user has a variable or a parameter of that
        name.
        """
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
        """The names of the parameters and of the user's variables, in lower case."""
        variables = (each.name for measure in self.users_measures for each in measure.per_batch)
        return {name.lower() for name in (*self.parameters, *self.axes, *variables)}

    @property
    def held_columns(self) -> dict[str, tuple[str, ...]]:
        """The names of the variables of each built-in measure. In an older store a measure may have none."""
        absent = {each.name: () for each in measures_for(self.measure)}
        return absent | {each.name: each.names for each in self.built_in_measures}

    @property
    def has_later_columns(self) -> bool:
        """Whether the columns differ from those of format 3, so that the store must list them."""
        return any(names != RELEASED_COLUMNS.get(name, ()) for name, names in self.held_columns.items())

    @property
    def users_measures(self) -> list[UsersMeasure]:
        """The measures of the user's functions. A user's family has one if it returns numbers too."""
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
        """The attributes in which a store or a dataset records this config."""
        attrs: dict[str, Any] = {"config": self.model_dump_json()}
        if self.functions:
            attrs["code"] = json.dumps([each.as_stored for each in self.functions])
        if self.lists_daughters:
            attrs["daughter_slots"] = self.slots
        if self.has_later_columns:
            attrs["columns"] = json.dumps(self.held_columns)
        return attrs

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any], **changes: Any) -> "Config":
        """Return the config that these attributes record, with any `changes` to its keys."""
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
        """Return the config of a store that has these variables for each measure, and no others."""
        held = {each.name: tuple(columns.get(each.name, ())) for each in measures_for(self.measure)}
        return self.model_copy(update={"columns": held})

    def with_shared_columns(self, stored: Sequence["Config"]) -> "Config":
        """Return this config with only the columns that the `stored` configs share.

        For each measure, only the stores that have that measure are counted.
        """
        columns = self.held_columns
        for measure in measures_for(self.measure):
            by_store = [each.held_columns.get(measure.name) for each in stored]
            held = [names for names in by_store if names]
            if held:
                columns[measure.name] = tuple(name for name in held[0] if all(name in each for each in held))
        return self.with_columns(columns)

    def with_slots(self, slots: int) -> "Config":
        return self.model_copy(update={"slots": max(1, slots)})

    @property
    def identity(self) -> list[object]:
        """The settings that fix a batch's results, together with its harmonic and its cutoff.

        They go into each checksum, so they are part of the store format.
        """
        grid = self.grid_points if self.method == "grid" else None
        start, end = self.loop_family.identity
        return [self.seed, *start, self.batch_size, grid, *end, *self.sampler.identity, *self.rule.identity]

    def draw(self, harmonic: int, first: int, count: int) -> Loops:
        """Draw `count` loops of a built-in family at one harmonic, starting with loop number `first`.

        A loop's number is batch · batch_size + index.
        """
        return cast(BuiltInFamily, self.loop_family).draw(self.seed, harmonic, first, count)

    def joined(self, held: "Config") -> "Config":
        """Return this config with the cutoffs and measures of a store's config, as well as its own.

        A user's measure that only the store has becomes dormant: its values are kept, but no more are
        computed.
        """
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
        to_recompute = held._measures_of(self.recompute)
        columns = self.columns | held.columns
        changes = {
            "cutoffs": cutoffs,
            **self._keys_kept_from(held),
            "slots": held.slots,
            "columns": {name: each for name, each in columns.items() if name not in to_recompute},
            "functions": tuple(sorted(records, key=lambda each: each.key)),
        }
        for role, each in names.items():
            changes[role] = with_implied(each)
        return self.model_copy(update=changes)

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
        """Return this config without the measures that have these keys.

        A user's measure is removed. A built-in one keeps its name, but is left with no columns.
        """
        kept = tuple(each for each in self.functions if each.key not in keys)
        names: dict[str, Any] = {}
        for role in MEASURE_ROLES:
            names[role] = tuple(
                name for name in getattr(self, role) if not is_users(name) or key_of(name, role) not in keys
            )
        columns = self.columns | dict.fromkeys(self._measures_of(keys), ())
        return self.model_copy(update={"functions": kept, "columns": columns, **names})

    def _measures_of(self, keys: Collection[str]) -> list[str]:
        """Return the built-in measures that these keys name. Such a key is `BUILT_IN` + a quantity's name."""
        return [each.name for each in measures_for(self.measure) if BUILT_IN + each.quantity.name in keys]

    def differences(self, other: "Config", keys: tuple[str, ...]) -> str:
        """Return a phrase that lists which of these keys differ from the other config's, or "" if none."""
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
        """Return the settings in the form in which `differences` compares them.

        A function's file is left out, as the function may have moved. All users' families look alike here,
        because their records decide whether they are the same.
        """
        settings = self.model_dump(mode="json")
        settings |= {role: sorted(map(short_name, getattr(self, role))) for role in MEASURE_ROLES}
        settings |= {_PARAMETER + name: value for name, value in self.loop_family.parameters.items()}
        settings |= {key: getattr(self, key) or default for key, (_, default) in MEASURE_KEYS.items()}
        settings |= {name: json.dumps(value) for name, value in self.rule._asdict().items()}
        return settings | {"family": "your own" if is_users(self.family) else self.family}


def check_measure_names(names: Collection[str], key: str) -> None:
    """Raise a ValueError unless each name is that of a function, or of a measure that this key takes."""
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
    """Return the names of these measures, and of those that the cascade rule implies.

    Raise a ValueError if a measure does not suit the rule, or if one of the `keys` is for a measure that is
    not there.
    """
    if "joins" in names and not rule.rejoin:
        raise ValueError("measure: there are joins only if the daughters may rejoin; add rejoin: true")
    names = with_implied({*names, *rule.measures})
    for key, (measure, _) in MEASURE_KEYS.items():
        if keys.get(key) and measure not in names:
            raise ValueError(f"{key}: add {measure} to measure, or leave this key out")
    return names


def check_distinct(functions: list[tuple[str, Role]]) -> None:
    """Raise a ValueError if two of the user's functions would be stored under the same key."""
    keys = [key_of(*each) for each in functions]
    twice = [key for key in keys if keys.count(key) > 1]
    if twice:
        raise ValueError(f"measure: two functions are called {twice[0]}; rename one, or list it once")


def _lists_columns(attrs: Mapping[Any, Any]) -> bool:
    """Say whether the attribute `columns` is ours. In an older store it can only be the user's own."""
    return "columns" in attrs and attrs.get("format_version", _LISTING_FORMAT) >= _LISTING_FORMAT


def _refuse_unknown(columns: Mapping[str, Sequence[str]]) -> None:
    known = {each.name: each.names for each in measures_for(tuple(names_offered()))}
    for measure, names in columns.items():
        unknown = [name for name in names if name not in known.get(measure, ())]
        if unknown:
            raise CosmicLoopsError(
                f"Only a later version knows this sweep's variable {unknown[0]}. Upgrade cosmicloops."
            )
