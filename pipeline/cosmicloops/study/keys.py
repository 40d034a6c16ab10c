"""The keys of a sweep's config: their limits, and which of them go together."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from cosmicloops.families.base import TOP_LEVEL_PARAMETERS, Family
from cosmicloops.families.odd_harmonic import OddHarmonic
from cosmicloops.families.registry import FAMILIES, family_class, family_with
from cosmicloops.physics.cutoff_limits import MAX_GRID_POINTS, MIN_GRID_POINTS, check_cutoff, check_grid
from cosmicloops.study.harmonics import checked_harmonics
from cosmicloops.study.user_functions.records import (
    Role,
    check_variable_name,
    is_users,
    key_of,
    read_name,
    short_name,
)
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
OPTIONAL_MEASURES = ("cusps", "daughters", "fragments", "radiation")
STORED = "stored"

Name = Annotated[str, BeforeValidator(read_name)]
Batches = Annotated[Whole, Field(ge=1, le=MAX_BATCHES)]


class Keys(Settings):
    decimal_lists: ClassVar[tuple[str, ...]] = ("cutoffs",)

    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    family: Name = OddHarmonic.name
    harmonics: tuple[int, ...] = Field((), validate_default=True)
    # The family checks these. The first three are parameters too, which have keys of their own.
    b_harmonic: Any = None
    angles: Annotated[Any, Choice] = "flat"
    segments: Any = None
    parameters: dict[str, Any] = Field(default_factory=dict)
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

    @field_validator("family")
    @classmethod
    def _known_family(cls, family: str) -> str:
        if not is_users(family):
            check_known("family", family, [*FAMILIES, "your_file:function"])
        return family

    @field_validator("harmonics", mode="before")
    @classmethod
    def _expand_harmonics(cls, value: Any, info: ValidationInfo) -> list[int]:
        return checked_harmonics(value, family_class(info.data.get("family", OddHarmonic.name)))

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
        return with_implied(set(names))

    @field_validator("fit_range")
    @classmethod
    def _two_ends(cls, ends: tuple[int, ...]) -> tuple[int, ...]:
        return check_fit_range(ends)

    @model_validator(mode="after")
    def _settle_parameters(self) -> Self:
        """However a parameter was given, it is recorded in one way, with its default if it was left out."""
        if twice := self.parameters.keys() & TOP_LEVEL_PARAMETERS.keys() & self.model_fields_set:
            raise ValueError(f"{min(twice)} is given twice, once under parameters; keep one")
        values: dict[str, Any] = TOP_LEVEL_PARAMETERS | self.loop_family.parameters
        top_level = {key: values.pop(key) for key in TOP_LEVEL_PARAMETERS}
        vars(self).update(
            top_level, parameters={key: value for key, value in values.items() if value is not None}
        )
        return self

    @model_serializer(mode="wrap")
    def _without_empty_parameters(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Version 0.2 does not know that key, and must still read a store that has no need of it."""
        return {key: value for key, value in serialize(self).items() if key != "parameters" or value}

    @model_validator(mode="after")
    def _keys_agree(self, info: ValidationInfo) -> Self:
        if self.method == "grid":
            check_grid(self.grid_points, self.cutoffs[0])
        if self.method == "grid" and self.loop_family.draws_polygons:
            raise ValueError(
                f"method: the grid needs smooth loops, and {self.family} has kinks; leave this key out"
            )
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
        if info.context != STORED and self.most_batches * len(self.harmonics) > MAX_BATCHES_IN_ALL:
            key = "max_batches" if self.max_batches else "batches"
            raise ValueError(
                f"{key}: the limit is {MAX_BATCHES_IN_ALL:,} over all harmonics; raise batch_size instead"
            )
        return self

    def _check_guided(self) -> None:
        if not self.loop_family.can_be_guided:
            raise ValueError(
                f"sampling: only odd_harmonic loops can be guided; leave this key out for {self.family}"
            )
        if self.method == "grid":
            raise ValueError("method: guided sampling counts only proved verdicts; leave this key out")
        if of_all := [name for name in self.measure if name != "radiation"]:
            asked = of_all[-1]  # fragments may have added daughters before it
            raise ValueError(
                "measure: guided loops are a fair sample only of the stable ones, so "
                f"{asked} has no mean over all. Put a function of your own under measure_stable, "
                "or leave out sampling"
            )

    @property
    def is_guided(self) -> bool:
        return self.sampling == "guided"

    @property
    def named_functions(self) -> list[tuple[str, Role]]:
        """The user's, with the key that names each."""
        roles: dict[Role, tuple[str, ...]] = {
            "family": (self.family,),
            "measure": self.measure,
            "measure_stable": self.measure_stable,
        }
        return [(name, role) for role, names in roles.items() for name in names if is_users(name)]

    @property
    def most_batches(self) -> int:
        return self.max_batches or self.batches

    @property
    def loop_family(self) -> Family:
        """The family as an object, with its parameters."""
        top_level = {key: getattr(self, key) for key in TOP_LEVEL_PARAMETERS}
        return family_with(self.family, top_level | self.parameters)


def with_implied(measures: set[str]) -> tuple[str, ...]:
    """The radiation of a cascade is kept beside the list of its daughters."""
    return tuple(sorted(measures | ({"daughters"} if {"radiation", "fragments"} <= measures else set())))


def check_fit_range(ends: Any) -> tuple[int, ...]:
    numbers = tuple(whole_number(end) for end in as_list(ends))
    if len(numbers) != 2 or numbers[0] > numbers[1]:
        raise ValueError("give the lowest and the highest harmonic to fit, in that order, such as [21, 101]")
    return numbers
