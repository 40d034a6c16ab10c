"""`Config`, the complete configuration of a sweep, and the attributes in which a store records it.

In this module, the *columns* of a measure are the names of the variables that it stores for each batch. A
*pool* is a set of stores that are loaded together as one dataset. A *role* is the config key under which a
function is listed, such as `measure_stable`, and a `FunctionRecord` is what a store keeps about a user's
function.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self, cast

from pydantic import ValidationInfo, field_validator, model_validator

from cosmicloops.config.keys import MAX_CUTOFFS, MEASURE_KEYS, STORED, Keys
from cosmicloops.families.base import BuiltInFamily
from cosmicloops.loops.interface import Loops
from cosmicloops.measures.base import Measure
from cosmicloops.measures.measure import QuantityMeasure
from cosmicloops.measures.registry import measure_with_columns, measures_for, names_offered, with_implied
from cosmicloops.measures.released import RELEASED_COLUMNS
from cosmicloops.measures.sampling.base import Sampling
from cosmicloops.measures.sampling.drawing import SAMPLINGS
from cosmicloops.measures.users import UserMeasure
from cosmicloops.physics.cascade.rule import CascadeRule
from cosmicloops.support.errors import CosmicLoopsError, InputError
from cosmicloops.support.settings import check_known
from cosmicloops.usercode.records import (
    MEASURE_ROLES,
    FunctionRecord,
    Role,
    check_variable_name,
    is_user_defined,
    key_of,
    short_name,
)

# Stores that differ in any of these keys hold results that cannot be mixed. The seed is not listed, because
# the stores of a pool may have different seeds. Comparing the key "family" also compares the family's
# parameters.
PHYSICS = ("family", "sampling", "batch_size", "method", "grid_points", *CascadeRule._fields)
# These keys say what is computed for each loop. An existing store can be extended with more cutoffs and
# measures, but the stores of a pool must agree in all these keys.
EXTENSIBLE_KEYS = ("cutoffs", *MEASURE_ROLES, *MEASURE_KEYS)

FIRST_FORMAT_WITH_COLUMNS = 4  # the first store format that records its columns
# In `Config.recompute`, the name of a built-in quantity has this prefix, to distinguish it from a user's
# function of the same name.
BUILT_IN = "built-in "
# When configs are compared, the name of a family's parameter has this prefix, to distinguish it from a config
# key of the same name.
_PARAMETER_PREFIX = "parameter "


class Config(Keys):
    """The keys of a sweep's config, together with the measures and the sampling method that they name."""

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
        """Add the measures that other keys imply, and check that the keys suit one another."""
        # The model is frozen, so `measure` is changed by way of `vars`.
        if self.measure_daughters:
            vars(self)["measure"] = with_implied({*self.measure, "daughters"})
        self.sampler.check(self)
        vars(self)["measure"] = measure_names_for_rule(self.measure, self.rule, keys=vars(self))
        check_distinct_functions(self.named_functions)
        return self

    @property
    def sampler(self) -> Sampling:
        """The `Sampling` object that the key `sampling` names."""
        return SAMPLINGS[self.sampling]

    @property
    def measures(self) -> list[Measure]:
        """All the measures. The verdicts and any weights come first, as the others may use them."""
        sampler_measures = [measure_class() for measure_class in self.sampler.measures]
        return [*sampler_measures, *self.built_in_measures, *self.user_measures]

    @property
    def built_in_measures(self) -> list[QuantityMeasure]:
        """The built-in measures, each restricted to the columns that the store has.

        A column that was added after store format 3 is left out if one of the user's variables or one of the
        family's parameters already has its name.
        """
        measures = []
        for measure in measures_for(self.measure, is_weighted=self.sampler.is_weighted):
            names = self.columns.get(measure.name, measure.names)
            in_format_3 = RELEASED_COLUMNS.get(measure.name, names)
            if names != in_format_3:
                taken = self._names_taken_by_user
                names = tuple(name for name in names if name in in_format_3 or name.lower() not in taken)
            if names:
                measures.append(measure_with_columns(measure, names))
        return measures

    @property
    def _names_taken_by_user(self) -> set[str]:
        """The names of the family's parameters and of the user's variables, in lower case."""
        variables = (each.name for measure in self.user_measures for each in measure.per_batch)
        return {name.lower() for name in (*self.parameters, *self.axes, *variables)}

    @property
    def columns_by_measure(self) -> dict[str, tuple[str, ...]]:
        """The columns of each built-in measure. The tuple is empty for a measure that an old store lacks."""
        absent = {each.name: () for each in measures_for(self.measure)}
        return absent | {each.name: each.names for each in self.built_in_measures}

    @property
    def must_record_columns(self) -> bool:
        """Whether the columns differ from those of store format 3, so that the store must record them."""
        return any(names != RELEASED_COLUMNS.get(name, ()) for name, names in self.columns_by_measure.items())

    @property
    def user_measures(self) -> list[UserMeasure]:
        """The measures of the user's functions.

        A user's family also gets a measure, if it returns named values along with each loop.
        """
        is_weighted = self.sampler.is_weighted
        return [
            UserMeasure(each, self.origin, is_weighted=is_weighted)
            for each in self.functions
            if each.quantities
        ]

    @property
    def lists_daughters(self) -> bool:
        """Whether the sweep stores a list of the final daughters of each batch."""
        return "daughters" in with_implied(self.measure)

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes in which a store or a dataset records this config."""
        attrs: dict[str, Any] = {"config": self.model_dump_json()}
        if self.functions:
            attrs["code"] = json.dumps([each.as_stored for each in self.functions])
        if self.lists_daughters:
            attrs["daughter_slots"] = self.slots
        if self.must_record_columns:
            attrs["columns"] = json.dumps(self.columns_by_measure)
        return attrs

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any], **changes: Any) -> "Config":
        """Return the config that these attributes record, with any `changes` to its keys."""
        columns = json.loads(attrs["columns"]) if _has_column_list(attrs) else RELEASED_COLUMNS
        _check_columns_known(columns)
        config: Config = cls.model_validate(json.loads(attrs["config"]) | changes, context=STORED)
        config = config.with_columns(columns)
        if config.lists_daughters:
            config = config.with_slots(int(attrs["daughter_slots"]))
        if not config.named_functions:
            return config
        records = tuple(FunctionRecord.model_validate(each) for each in json.loads(attrs["code"]))
        if sorted((each.name, each.role) for each in records) != sorted(config.named_functions):
            raise ValueError("the records are of other functions")
        return config.model_copy(update={"functions": records})

    def with_columns(self, columns: Mapping[str, Sequence[str]]) -> "Config":
        """Return a copy of this config in which each built-in measure has only the given columns."""
        by_measure = {each.name: tuple(columns.get(each.name, ())) for each in measures_for(self.measure)}
        return self.model_copy(update={"columns": by_measure})

    def with_shared_columns(self, stored: Sequence["Config"]) -> "Config":
        """Return a copy of this config with only the columns that all the `stored` configs have.

        A store that lacks a measure altogether does not restrict the columns of that measure.
        """
        columns = self.columns_by_measure
        for measure in measures_for(self.measure):
            by_store = [each.columns_by_measure.get(measure.name) for each in stored]
            nonempty = [names for names in by_store if names]
            if nonempty:
                columns[measure.name] = tuple(
                    name for name in nonempty[0] if all(name in each for each in nonempty)
                )
        return self.with_columns(columns)

    def with_slots(self, slots: int) -> "Config":
        """Return a copy of this config in which each batch's list of daughters has this length."""
        return self.model_copy(update={"slots": max(1, slots)})

    @property
    def identity(self) -> list[object]:
        """The settings that, together with the harmonic and the cutoff, determine a batch's results.

        They go into each checksum, so they are part of the store format.
        """
        grid = self.grid_points if self.method == "grid" else None
        # The family's items come as two lists, because the store format puts them at different places.
        family_start, family_end = self.loop_family.identity
        return [
            self.seed,
            *family_start,
            self.batch_size,
            grid,
            *family_end,
            *self.sampler.identity,
            *self.rule.identity,
        ]

    def draw(self, harmonic: int, first: int, count: int) -> Loops:
        """Draw `count` loops of a built-in family at one harmonic, starting with loop number `first`.

        A loop's number is batch · batch_size + index.
        """
        return cast(BuiltInFamily, self.loop_family).draw(self.seed, harmonic, first, count)

    def joined(self, stored: "Config") -> "Config":
        """Return this config, extended with the cutoffs and measures of the config that a store has.

        A user's measure that only `stored` has becomes *dormant*: its values are kept, but no more are
        computed.
        """
        cutoffs = tuple(sorted({*self.cutoffs, *stored.cutoffs}))
        if len(cutoffs) > MAX_CUTOFFS:
            raise InputError(
                f"cutoffs: with the store's own there would be {len(cutoffs)}, and the limit is "
                f"{MAX_CUTOFFS}. Give fewer, or use a new store."
            )
        only_in_store = [each for each in stored.functions if not self.record(each.key)]
        dormant = [each.model_copy(update={"is_dormant": True}) for each in only_in_store]
        records = [*self.functions, *dormant]
        names_by_role = {role: {each.name for each in records if each.role == role} for role in MEASURE_ROLES}
        built_in_names = {name for name in (*self.measure, *stored.measure) if not is_user_defined(name)}
        names_by_role["measure"] |= built_in_names
        # A stored measure keeps the store's columns. One that is to be recomputed gets no entry in `columns`,
        # and so has all the columns of this release.
        to_recompute = stored._measures_named_by(self.recompute)
        columns = self.columns | stored.columns
        changes = {
            "cutoffs": cutoffs,
            **self._measure_keys_from_store(stored),
            "slots": stored.slots,
            "columns": {measure: names for measure, names in columns.items() if measure not in to_recompute},
            "functions": tuple(sorted(records, key=lambda each: each.key)),
        }
        for role, names in names_by_role.items():
            changes[role] = with_implied(names)
        return self.model_copy(update=changes)

    def _measure_keys_from_store(self, stored: "Config") -> dict[str, Any]:
        """Return the stored value of each of the `MEASURE_KEYS` whose measure the store already has.

        Those keys are options of a single measure, such as `radiation_rtol`, and None stands for the default.
        Raise an InputError if this config gives a different value for such a key.
        """
        kept = {}
        for key, (measure, default) in MEASURE_KEYS.items():
            if measure in stored.measure:
                kept[key] = getattr(stored, key)
                value_used = kept[key] or default
                if getattr(self, key) not in (None, value_used):
                    raise InputError(
                        f"{key}: the store's {measure} was measured with {value_used}. Leave this "
                        f"key out, or use a new store."
                    )
        return kept

    def without(self, keys: Collection[str]) -> "Config":
        """Return a copy of this config without the measures that `keys` identifies.

        Each key is either the `FunctionRecord.key` of a user's function, or `BUILT_IN` followed by the name
        of a quantity. A user's measure is removed. A built-in measure stays in `measure`, but is left with no
        columns.
        """
        kept = tuple(each for each in self.functions if each.key not in keys)
        names: dict[str, Any] = {}
        for role in MEASURE_ROLES:
            names[role] = tuple(
                name
                for name in getattr(self, role)
                if not is_user_defined(name) or key_of(name, role) not in keys
            )
        no_columns = dict.fromkeys(self._measures_named_by(keys), ())
        columns = self.columns | no_columns
        return self.model_copy(update={"functions": kept, "columns": columns, **names})

    def _measures_named_by(self, keys: Collection[str]) -> list[str]:
        """Return the names of the built-in measures that `keys` identifies. The keys are as for `without`."""
        return [each.name for each in measures_for(self.measure) if BUILT_IN + each.quantity.name in keys]

    def differences(self, other: "Config", keys: tuple[str, ...]) -> str:
        """Return a phrase that says how this config differs from `other` in these keys.

        The phrase is empty if the configs agree.
        """
        ours = self._comparable_settings()
        theirs = other._comparable_settings()
        unused = [] if "grid" in (self.method, other.method) else ["grid_points"]
        if "family" in keys and ours["family"] == theirs["family"]:
            # The family is the same, so compare its parameters too, apart from any that are scanned.
            parameters = {*self.loop_family.parameters, *other.loop_family.parameters}
            scanned = {*self.axes, *other.axes}
            keys = (*keys, *(f"{_PARAMETER_PREFIX}{name}" for name in sorted(parameters - scanned)))
        return "; ".join(
            f"setting {key.removeprefix(_PARAMETER_PREFIX)} is {ours.get(key)} and not {theirs.get(key)}"
            for key in keys
            if ours.get(key) != theirs.get(key) and key not in unused
        )

    def _comparable_settings(self) -> dict[str, Any]:
        """Return the settings in the form in which `differences` compares them.

        A user's function is named without its module, because the function may have moved to another file.
        All user-defined families compare as equal here, because their `FunctionRecord`s are compared
        elsewhere.
        """
        settings = self.model_dump(mode="json")
        settings |= {role: sorted(map(short_name, getattr(self, role))) for role in MEASURE_ROLES}
        settings |= {_PARAMETER_PREFIX + name: value for name, value in self.loop_family.parameters.items()}
        settings |= {key: getattr(self, key) or default for key, (_, default) in MEASURE_KEYS.items()}
        settings |= {name: json.dumps(value) for name, value in self.rule._asdict().items()}
        return settings | {"family": "your own" if is_user_defined(self.family) else self.family}


def check_measure_names(names: Collection[str], key: str) -> None:
    """Raise a ValueError unless every name is valid under the config key `key`.

    Users' functions are valid under any of the keys, but built-in measures are valid only under `measure`.
    """
    for name in names:
        if name.endswith("<lambda>"):
            raise ValueError(
                "a lambda has no name to store its values under; define it with def, or name it in a dict"
            )
        if is_user_defined(name):
            check_variable_name(short_name(name))
        elif key != "measure":
            raise ValueError(
                f"this key takes your own functions, as in mine:size; put {name[:60]} under measure"
            )
        else:
            check_known("measure", name, [*names_offered(), "your_file:function"])


def measure_names_for_rule(
    names: Collection[str], rule: CascadeRule, keys: Mapping[str, Any]
) -> tuple[str, ...]:
    """Return these names of measures, together with any names that the cascade rule implies.

    `keys` holds the values of the config's keys. Raise a ValueError if a measure is incompatible with the
    rule, or if `keys` sets an option, such as `radiation_rtol`, of a measure that is not requested.
    """
    if "joins" in names and not rule.rejoin:
        raise ValueError("measure: there are joins only if the daughters may rejoin; add rejoin: true")
    names = with_implied({*names, *rule.measures})
    for key, (measure, _) in MEASURE_KEYS.items():
        if keys.get(key) and measure not in names:
            raise ValueError(f"{key}: add {measure} to measure, or leave this key out")
    return names


def check_distinct_functions(functions: list[tuple[str, Role]]) -> None:
    """Raise a ValueError if two of the user's functions would be stored under the same key."""
    keys = [key_of(name, role) for name, role in functions]
    duplicates = [key for key in keys if keys.count(key) > 1]
    if duplicates:
        raise ValueError(f"measure: two functions are called {duplicates[0]}; rename one, or list it once")


def _has_column_list(attrs: Mapping[Any, Any]) -> bool:
    """Return whether `attrs` has the attribute `columns`, as written by this package.

    In a store of a format before 4, an attribute of that name can only have been added by the user.
    Attributes that state no format, such as those from `Config.attrs` alone, are trusted.
    """
    return (
        "columns" in attrs
        and attrs.get("format_version", FIRST_FORMAT_WITH_COLUMNS) >= FIRST_FORMAT_WITH_COLUMNS
    )


def _check_columns_known(columns: Mapping[str, Sequence[str]]) -> None:
    """Raise an error if a store has a column that this version of the package does not know."""
    known = {each.name: each.names for each in measures_for(tuple(names_offered()))}
    for measure, names in columns.items():
        unknown = [name for name in names if name not in known.get(measure, ())]
        if unknown:
            raise CosmicLoopsError(
                f"Only a later version knows this sweep's variable {unknown[0]}. Upgrade cosmicloops."
            )
