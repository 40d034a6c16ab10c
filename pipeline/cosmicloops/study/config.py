"""A sweep's config: its keys, their limits, and which of them are physics."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from cosmicloops.loops.families import FAMILIES, draw_loops, traits_of
from cosmicloops.loops.loop import MAX_HARMONIC, LoopBatch
from cosmicloops.loops.polygon import MAX_SEGMENTS, Polygon
from cosmicloops.physics.limits import MAX_GRID_POINTS, MIN_GRID_POINTS, check_cutoff, check_grid
from cosmicloops.study.functions import (
    FunctionRecord,
    Role,
    check_variable_name,
    is_users,
    key_of,
    read_name,
    short_name,
)
from cosmicloops.study.harmonics import checked_harmonic, harmonics_of
from cosmicloops.support.errors import InputError
from cosmicloops.support.settings import (
    Choice,
    Listed,
    Real,
    Settings,
    Whole,
    as_list,
    check_known,
    whole_number,
)

MAX_BATCHES = 10**7
# The driver keeps a byte for each batch of the sweep.
MAX_BATCHES_IN_ALL = 10**8
MAX_CUTOFFS = 32
_USUAL_SEGMENTS = 600
OPTIONAL_MEASURES = ("cusps", "daughters", "fragments", "radiation")
# Stores that differ in any of these hold different things. The seed is apart: it may differ in a pool.
PHYSICS = ("family", "b_harmonic", "angles", "segments", "sampling", "batch_size", "method", "grid_points")
# A store can gain these, and the stores of a pool agree in them.
QUESTIONS = ("cutoffs", "measure", "measure_stable")
_STORED = "stored"

Name = Annotated[str, BeforeValidator(read_name)]
Harmonic = Annotated[Whole, Field(ge=1, le=MAX_HARMONIC)]
Batches = Annotated[Whole, Field(ge=1, le=MAX_BATCHES)]


class Config(Settings):
    decimal_lists: ClassVar[tuple[str, ...]] = ("cutoffs",)

    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    family: Name = "odd_harmonic"
    harmonics: tuple[int, ...] = Field((), validate_default=True)
    b_harmonic: Harmonic | None = None
    angles: Annotated[Literal["flat", "isotropic"], Choice] = "flat"
    segments: Annotated[Whole, Field(ge=3, le=MAX_SEGMENTS)] | None = Field(None, validate_default=True)
    sampling: Annotated[Literal["direct", "guided"], Choice] = "direct"
    cutoffs: Annotated[tuple[Real, ...], Listed]
    batches: Batches
    batch_size: Annotated[Whole, Field(ge=1, le=100_000)] = 100
    method: Annotated[Literal["exact", "grid"], Choice] = "exact"
    grid_points: Annotated[Whole, Field(ge=MIN_GRID_POINTS, le=MAX_GRID_POINTS)] = 600
    measure: Annotated[tuple[Name, ...], Listed] = ()
    measure_stable: Annotated[tuple[Name, ...], Listed] = ()
    relative_error: Annotated[Real, Field(gt=0, lt=1)] | None = None
    max_batches: Batches | None = None
    batches_per_task: Batches | None = None
    fit_range: Annotated[tuple[Whole, ...], Listed] | None = None
    # These are not keys. A config that was read from a store has the records and never the code.
    functions: tuple[FunctionRecord, ...] = Field((), exclude=True)
    slots: int = Field(1, exclude=True)  # room for the daughters of one batch
    code: Any = Field(None, exclude=True, repr=False)

    @field_validator("family")
    @classmethod
    def _known_family(cls, family: str) -> str:
        if not is_users(family):
            check_known("family", family, [*FAMILIES, "your_file:function"])
        return family

    @field_validator("harmonics", mode="before")
    @classmethod
    def _expand_harmonics(cls, value: Any, info: ValidationInfo) -> list[int]:
        name = info.data.get("family", "odd_harmonic")
        harmonics = sorted({n for item in as_list(value) for n in harmonics_of(item, name)})
        if fixed := traits_of(name).fixed_harmonics:
            if harmonics not in ([], [fixed[0]]):
                raise ValueError(f"{name} loops are all {fixed[0]}/{fixed[1]}; leave this key out")
            return [fixed[0]]
        if not harmonics:
            raise ValueError("none is given; write a list such as [3, 5, 7], or {start: 3, stop: 41}")
        return harmonics

    @field_validator("b_harmonic")
    @classmethod
    def _fits_the_family(cls, harmonic: int, info: ValidationInfo) -> int | None:
        name = info.data.get("family", "odd_harmonic")
        if fixed := traits_of(name).fixed_harmonics:
            if harmonic != fixed[1]:
                raise ValueError(f"{name} loops are all {fixed[0]}/{fixed[1]}; leave this key out")
            return None
        return checked_harmonic(harmonic, name)

    @field_validator("segments")
    @classmethod
    def _only_scherrer_press(cls, segments: int | None, info: ValidationInfo) -> int | None:
        if info.data.get("family") == "scherrer_press":
            return segments or _USUAL_SEGMENTS
        if segments:
            raise ValueError(
                "only scherrer_press takes this; for random_walk, give the segments as harmonics"
            )
        return None

    @field_validator("cutoffs")
    @classmethod
    def _sort_cutoffs(cls, cutoffs: tuple[float, ...]) -> tuple[float, ...]:
        if not 1 <= len(cutoffs) <= MAX_CUTOFFS:
            raise ValueError(f"give from 1 to {MAX_CUTOFFS} cutoffs, not {len(cutoffs)}")
        return tuple(sorted({check_cutoff(cutoff) for cutoff in cutoffs}))

    @field_validator("measure", "measure_stable")
    @classmethod
    def _known_measures(cls, names: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        for name in names:
            if name.endswith("<lambda>"):
                raise ValueError("a lambda has no name to store its values under; define it with def")
            if is_users(name):
                check_variable_name(short_name(name))
            elif info.field_name == "measure_stable":
                raise ValueError(
                    f"this key takes your own functions, as in mine:size; put {name[:60]} under measure"
                )
            else:
                check_known("measure", name, [*OPTIONAL_MEASURES, "your_file:function"])
        return _with_implied(set(names))

    @field_validator("fit_range")
    @classmethod
    def _two_ends(cls, ends: tuple[int, ...]) -> tuple[int, ...]:
        return check_fit_range(ends)

    @model_validator(mode="after")
    def _keys_agree(self, info: ValidationInfo) -> Self:
        if self.method == "grid":
            check_grid(self.grid_points, self.cutoffs[0])
        if self.method == "grid" and self.draws_polygons:
            raise ValueError(
                f"method: the grid needs smooth loops, and {self.family} has kinks; leave this key out"
            )
        if self.angles != "flat" and (traits_of(self.family).fixed_harmonics or self.draws_polygons):
            raise ValueError(f"angles: {self.family} loops have flat parameters only; leave this key out")
        if is_users(self.family) and (self.angles != "flat" or self.b_harmonic):
            key = "b_harmonic" if self.b_harmonic else "angles"
            raise ValueError(f"{key}: your own family is given only the harmonic; leave this key out")
        if self.is_guided:
            self._check_guided()
        keys = [key_of(*each) for each in self.named_functions]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"measure: two functions are called {twice[0]}; rename one, or list it once")
        if (self.relative_error is None) != (self.max_batches is None):
            raise ValueError("relative_error and max_batches go together; give both or neither")
        if self.most_batches < self.batches:
            raise ValueError(
                f"max_batches: {self.max_batches} is less than batches, the least number; raise it"
            )
        # A store or a pool gathers the harmonics of several configs.
        if info.context != _STORED and self.most_batches * len(self.harmonics) > MAX_BATCHES_IN_ALL:
            key = "max_batches" if self.max_batches else "batches"
            raise ValueError(
                f"{key}: the limit is {MAX_BATCHES_IN_ALL:,} over all harmonics; raise batch_size instead"
            )
        return self

    def _check_guided(self) -> None:
        if self.family != "odd_harmonic":
            raise ValueError(
                f"sampling: only odd_harmonic loops can be guided; leave this key out for {self.family}"
            )
        if self.method == "grid":
            raise ValueError("method: guided sampling counts only proved verdicts; leave this key out")
        if of_all := [name for name in self.measure if name != "radiation"]:
            raise ValueError(
                "measure: guided loops are a fair sample only of the stable ones, so "
                f"{of_all[0]} has no mean over all. Put a function of your own under measure_stable, "
                "or leave out sampling"
            )

    @property
    def is_guided(self) -> bool:
        return self.sampling == "guided"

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
        config: Config = cls.model_validate(json.loads(attrs["config"]) | changes, context=_STORED)
        if "daughters" in config.measure:
            config = config.with_slots(int(attrs["daughter_slots"]))
        if not config.named_functions:
            return config
        records = tuple(FunctionRecord.model_validate(each) for each in json.loads(attrs["code"]))
        if sorted((each.name, each.role) for each in records) != sorted(config.named_functions):
            raise ValueError("the records are of other functions")
        return config.model_copy(update={"functions": records})

    @property
    def named_functions(self) -> list[tuple[str, Role]]:
        """The user's, with the key that names each."""
        roles: dict[Role, tuple[str, ...]] = {
            "family": (self.family,),
            "measure": self.measure,
            "measure_stable": self.measure_stable,
        }
        return [(name, role) for role, names in roles.items() for name in names if is_users(name)]

    def with_slots(self, slots: int) -> "Config":
        return self.model_copy(update={"slots": max(1, slots)})

    def record(self, key: str) -> FunctionRecord | None:
        return next((each for each in self.functions if each.key == key), None)

    @property
    def most_batches(self) -> int:
        return self.max_batches or self.batches

    @property
    def identity(self) -> list[object]:
        """With a harmonic and a cutoff, these fix a batch's results. They are part of the store format."""
        grid = self.grid_points if self.method == "grid" else None
        family = "user" if is_users(self.family) else self.family  # whose function may be renamed
        return [
            self.seed,
            family,
            self.b_harmonic,
            self.angles,
            self.batch_size,
            grid,
            *filter(None, [self.segments, self.is_guided and "guided"]),
        ]

    @property
    def draws_polygons(self) -> bool:
        return traits_of(self.family).polygons

    def harmonics_of_halves(self, harmonic: int) -> tuple[int, int]:
        return traits_of(self.family).fixed_harmonics or (harmonic, self.b_harmonic or harmonic)

    def draw(self, harmonic: int, first: int, count: int) -> LoopBatch | list[Polygon]:
        """Loops of one harmonic of a built-in family, numbered batch · batch_size + index."""
        halves, isotropic = self.harmonics_of_halves(harmonic), self.angles == "isotropic"
        return draw_loops(
            self.family,
            seed=self.seed,
            harmonics=halves,
            isotropic=isotropic,
            first=first,
            count=count,
            segments=self.segments,
        )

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
        return self.model_copy(update=changes | {role: _with_implied(each) for role, each in names.items()})

    def differences(self, other: "Config", keys: tuple[str, ...]) -> str:
        """The keys that differ, as text; empty if there are none."""
        ours, theirs = self.model_dump(mode="json"), other.model_dump(mode="json")
        for settings in (ours, theirs):  # a function is the same in any file
            settings |= {key: sorted(map(short_name, settings[key])) for key in QUESTIONS[1:]}
        unused = [] if "grid" in (self.method, other.method) else ["grid_points"]
        unused += ["family"] * (is_users(self.family) and is_users(other.family))  # their records decide
        return "; ".join(
            f"setting {key} is {ours[key]} and not {theirs[key]}"
            for key in keys
            if ours[key] != theirs[key] and key not in unused
        )


def _with_implied(measures: set[str]) -> tuple[str, ...]:
    """The radiation of a cascade is kept beside the list of its daughters."""
    return tuple(sorted(measures | ({"daughters"} if {"radiation", "fragments"} <= measures else set())))


def config_of(dataset: Any) -> Config:
    with suppress(KeyError, TypeError, ValueError):
        if hasattr(dataset, "data_vars"):
            return Config.from_attrs(dataset.attrs)
    raise InputError("Give the dataset of a sweep, as cosmicloops.load returns it.")


def check_fit_range(ends: Any) -> tuple[int, ...]:
    numbers = tuple(whole_number(end) for end in as_list(ends))
    if len(numbers) != 2 or numbers[0] > numbers[1]:
        raise ValueError("give the lowest and the highest harmonic to fit, in that order, such as [21, 101]")
    return numbers
