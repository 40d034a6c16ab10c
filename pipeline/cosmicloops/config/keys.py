"""The keys of a sweep's config, with their limits and the checks that they agree with one another."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import product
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

from cosmicloops.config.parameters import (
    MAX_POINTS,
    Axes,
    Point,
    as_axis,
    checked_harmonics,
    count_points,
    is_scanned,
    listed_values,
    plain_value,
)
from cosmicloops.config.settings import LOOSEST_RTOL, TIGHTEST_RTOL, USUAL_RTOL, MeasureSettings, Origin
from cosmicloops.families.base import ANGLES, B_HARMONIC, TOP_LEVEL_PARAMETERS, Family
from cosmicloops.families.odd_harmonic import OddHarmonic
from cosmicloops.families.registry import FAMILIES, family_class, family_with
from cosmicloops.loops.fourier import MAX_HARMONIC
from cosmicloops.physics.cascade.rule import CascadeRule
from cosmicloops.physics.evaporation.stages import DEFAULT_SEGMENTS, FEWEST_SEGMENTS, MOST_SEGMENTS
from cosmicloops.physics.limits import (
    MAX_GRID_POINTS,
    MIN_GRID_POINTS,
    check_cutoff,
    check_grid,
)
from cosmicloops.support.settings import (
    Choice,
    Flag,
    Listed,
    Real,
    Settings,
    Whole,
    as_list,
    check_known,
    whole_number,
)
from cosmicloops.usercode.records import (
    FAMILY_KEY,
    FunctionRecord,
    Role,
    check_variable_name,
    is_user_defined,
    read_name,
)

MAX_BATCHES = 10**7
# The total over all harmonics and scan points is limited too, because the driver keeps a byte in memory for
# each batch.
MAX_BATCHES_IN_ALL = 10**8
MAX_BATCH_SIZE = 100_000
MAX_CUTOFFS = 32
STORED = "stored"  # pydantic's validation context for a config that is read from a store
# Each of these keys is an option of one measure, and maps to (the name of the measure, the default value).
# Once a store has that measure, the option cannot be changed for that store.
MEASURE_KEYS = {
    "evaporation_segments": ("evaporation", DEFAULT_SEGMENTS),
    "radiation_rtol": ("radiation", USUAL_RTOL),
}
# Version 0.2 of the package does not know these keys (see `Keys._serialise`).
KEYS_ADDED_AFTER_0_2 = ("parameters", "measure_daughters", *MEASURE_KEYS, *CascadeRule._fields)

Name = Annotated[str, BeforeValidator(read_name)]
LifeSegments = Annotated[Whole, Field(ge=FEWEST_SEGMENTS, le=MOST_SEGMENTS)]
Batches = Annotated[Whole, Field(ge=1, le=MAX_BATCHES)]


class Keys(Settings):
    """The keys of a config. Measures and sampling methods see a sweep only through this class.

    The subclass `Config` adds everything that depends on the measures and the sampling methods.
    """

    decimal_lists: ClassVar[tuple[str, ...]] = ("cutoffs",)

    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = Field(
        0, description="The seed from which every loop is drawn, from 0 to 2⁶³ − 1."
    )
    family: Name = Field(
        OddHarmonic.name,
        description=f"The distribution of random loops: {', '.join(f'`{name}`' for name in FAMILIES)}, or a "
        "function of your own, named as in `mine:draw`.",
    )
    harmonics: tuple[int, ...] = Field(
        (),
        validate_default=True,
        description=f"The values of the highest harmonic N, up to {MAX_HARMONIC}. Give a number, a range "
        f"such as "
        "`{start: 3, stop: 41}` with an optional `step`, or a list of these. A range includes both its ends. "
        "Every family but `turok` requires this key.",
    )
    # The family validates the next four keys. The first three are parameters of built-in families that can
    # also be given as top-level keys.
    b_harmonic: Any = Field(None, description=B_HARMONIC)
    angles: Annotated[Any, Choice] = Field("flat", description=ANGLES)
    segments: Any = Field(None, description="The segments in each half of a `scherrer_press` loop.")
    parameters: dict[str, Any] = Field(
        default_factory=dict,
        description="The family's parameters, which for your own family are its keyword arguments. Each may "
        "be a number or a word. A list, or a range such as `{start: 0, stop: 1, step: 0.1}`, is scanned, "
        f"and becomes a dimension of the dataset. A scan may have {MAX_POINTS:,} points. The keys "
        "`b_harmonic`, `angles` and `segments` may be given here, and may be scanned too.",
    )
    sampling: Annotated[str, Choice] = Field(
        "direct",
        description="`direct` draws a fair sample. `guided` draws `odd_harmonic` loops that are often "
        "stable, and weights them, so it reaches a far higher N.",
    )
    cutoffs: Annotated[tuple[Real, ...], Listed] = Field(
        description=f"Up to {MAX_CUTOFFS} cutoffs, each above 0 and below π. A crossing is ignored if it "
        f"would chop off a piece shorter than the cutoff, in units where the whole loop has length 2π."
    )
    batches: Batches = Field(
        description=f"The number of batches for each harmonic, up to {MAX_BATCHES:,}. A sweep may have "
        f"{MAX_BATCHES_IN_ALL:,} in all."
    )
    batch_size: Annotated[Whole, Field(ge=1, le=MAX_BATCH_SIZE)] = Field(
        100, description=f"The number of loops in a batch, up to {MAX_BATCH_SIZE:,}."
    )
    method: Annotated[Literal["exact", "grid"], Choice] = Field(
        "exact",
        description="`exact` proves each verdict. `grid` is the paper's method, which proves nothing.",
    )
    grid_points: Annotated[Whole, Field(ge=MIN_GRID_POINTS, le=MAX_GRID_POINTS)] = Field(
        600,
        description=f"The points along a loop for the `grid` method: an even number from {MIN_GRID_POINTS} "
        f"to {MAX_GRID_POINTS:,}.",
    )
    measure: Annotated[tuple[Name, ...], Listed] = Field(
        (),
        description="What to find besides the verdicts. List built-in measures, such as `cusps`, and "
        "functions of your own, such as `mine:size`. The built-in ones always use the exact method. In "
        "Python, a dict of names to functions stores each function under the name that you give.",
    )
    measure_stable: Annotated[tuple[Name, ...], Listed] = Field(
        (), description="Functions of your own that are called only for the stable loops."
    )
    measure_daughters: Annotated[tuple[Name, ...], Listed] = Field(
        (),
        description="Functions of your own that are called for each final daughter. This implies the "
        "measure `daughters`.",
    )
    rejoin: Flag = Field(
        False,
        description="With `true`, two daughters that meet become one loop, in every measure of a cascade. "
        "This implies the measures `fragments` and `joins`.",
    )
    evaporation_segments: LifeSegments | None = Field(
        None,
        description=f"The segments in each half of a loop for the measure `evaporation`, from "
        f"{FEWEST_SEGMENTS} to {MOST_SEGMENTS:,}. By default there are {DEFAULT_SEGMENTS}, or as many as the "
        f"store has. The cost grows as their cube.",
    )
    radiation_rtol: Annotated[Real, Field(ge=TIGHTEST_RTOL, le=LOOSEST_RTOL)] | None = Field(
        None,
        description=f"The relative error of each loop's Γ in the measures `radiation` and `background`, from "
        f"{TIGHTEST_RTOL} to {LOOSEST_RTOL}. By default it is {USUAL_RTOL}, or that of the store. Loops "
        "differ from one another by far more, so 0.03 is enough for a mean, and is about twice as quick.",
    )
    relative_error: Annotated[Real, Field(gt=0, lt=1)] | None = Field(
        None,
        description="Go on past `batches` until `p_stable` has this relative standard error, which must lie "
        "between 0 and 1. It needs `max_batches`.",
    )
    max_batches: Batches | None = Field(
        None, description="The most batches that a harmonic may take to reach `relative_error`."
    )
    batches_per_task: Batches | None = Field(
        None,
        description="The batches that a worker is given at a time, up to one chunk of the store. It never "
        "changes a result. By default it is 1 for a sweep of up to 500 batches and ten seconds. For a larger "
        "one it is from a second's work to two minutes', by the number of cores.",
    )
    fit_range: Annotated[tuple[Whole, ...], Listed] | None = Field(
        None,
        description="The lowest and the highest harmonic to fit, as in `[21, 121]`. By default all are "
        "fitted.",
    )

    # The remaining fields are internal state, and cannot be given as keys in a config.

    # These records describe the user's functions. A config from a store has the records, but never `code`.
    functions: tuple[FunctionRecord, ...] = Field((), exclude=True)
    # These are the variables that a store has for each built-in measure. A measure that is not listed here
    # gets all its variables.
    columns: dict[str, tuple[str, ...]] = Field(default_factory=dict, exclude=True)
    slots: int = Field(1, exclude=True)  # the length of each batch's list of daughters
    code: Any = Field(None, exclude=True, repr=False)  # the `UserCode` of the user's functions, or None
    # These are all the values of each scanned parameter. The parameter's own field, or its entry in
    # `parameters`, holds only the first of them.
    axes: Axes = Field(default_factory=dict, exclude=True)
    # These identify the measures whose stored values are to be recomputed, in the form that `Config.without`
    # takes.
    recompute: tuple[str, ...] = Field((), exclude=True)
    # This factor multiplies the time allowed for checking the user's code. A scan lowers the factor, so that
    # all the scan's points share one time budget.
    patience: float = Field(1.0, exclude=True)

    @field_validator("family")
    @classmethod
    def _known_family(cls, family: str) -> str:
        if not is_user_defined(family):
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

    @field_validator("fit_range")
    @classmethod
    def _check_fit_range(cls, ends: tuple[int, ...]) -> tuple[int, ...]:
        return check_fit_range(ends)

    @model_validator(mode="after")
    def _normalise_parameters(self) -> Self:
        """Validate the family's parameters, and store them in a standard form, however they were given.

        A parameter that was omitted is recorded with its default.
        """
        top_level = {}  # the parameters that were given as top-level keys
        for key, default in TOP_LEVEL_PARAMETERS.items():
            value = getattr(self, key)
            # Ask `is_scanned` first, because `!=` on an array would not give a single answer.
            if is_scanned(value) or value != default:
                top_level[key] = value
        if top_level and is_user_defined(self.family):
            raise ValueError(
                f"{min(top_level)}: your own family takes its keywords from parameters; put it there"
            )
        duplicates = self.parameters.keys() & TOP_LEVEL_PARAMETERS.keys() & self.model_fields_set
        if duplicates and not is_user_defined(self.family):
            raise ValueError(f"{min(duplicates)} is given twice, once under parameters; keep one")
        given = {key: value for key, value in (top_level | self.parameters).items() if value is not None}
        # `given` leaves out the parameters whose value is None. Build the family once with only the
        # parameters that were left out, so that it rejects any unknown name among them too.
        without_values = self.parameters.keys() - given.keys()
        family_with(self.family, dict.fromkeys(without_values))
        checked = {key: self._checked_values(key, value) for key, value in given.items()}
        first_point = {key: values[0] for key, values in checked.items()}
        with_defaults = family_with(self.family, first_point).parameters
        scanned = {key: values for key, values in checked.items() if is_scanned(given[key])}
        # The model is frozen, so its fields cannot be assigned in the usual way.
        vars(self).update(self._fields_for(with_defaults), axes=scanned)
        count_points(self.axes)  # This raises an error if the scan is too large.
        return self

    def _checked_values(self, name: str, given: Any) -> tuple[Any, ...]:
        """Return the values given for one parameter, as validated by the family, in ascending order."""
        with _prefix_errors_with(name):
            check_variable_name(name)
            listed = listed_values(given) if is_scanned(given) else [given]
            values: list[Any] = [plain_value(each) for each in listed]
        values = [family_with(self.family, {name: value}).parameters.get(name) for value in values]
        with _prefix_errors_with(name):
            # None means that the family lacks this parameter, and has ignored its default value.
            if is_scanned(given) and None in values:
                raise ValueError(f"{self.family} loops cannot scan this; leave it out")
            return as_axis(values)

    def _fields_for(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values that the config's fields must have to hold these parameters of the family.

        For a built-in family, each of the `TOP_LEVEL_PARAMETERS` goes in a field of its own. All other
        parameters go in the field `parameters`.
        """
        rest = {key: value for key, value in parameters.items() if value is not None}
        top_level = {}
        if not is_user_defined(self.family):
            for key in TOP_LEVEL_PARAMETERS:
                if key in rest:
                    top_level[key] = rest.pop(key)
        # `TOP_LEVEL_PARAMETERS` supplies the default of each top-level field that is still unset.
        return TOP_LEVEL_PARAMETERS | top_level | {"parameters": rest}

    @model_serializer(mode="wrap")
    def _serialise(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Return the keys as a user could type them, with every scanned parameter under `parameters`.

        A key that was added after version 0.2 is left out if it is not in use. Version 0.2 does not know such
        keys, and must still be able to read a store that uses none of them.
        """
        scanned_keys = self.axes.keys() & TOP_LEVEL_PARAMETERS
        keys = {key: value for key, value in serialize(self).items() if key not in scanned_keys}
        fixed = {name: value for name, value in self.parameters.items() if name not in self.axes}
        keys["parameters"] = {name: list(values) for name, values in self.axes.items()} | fixed
        return {key: value for key, value in keys.items() if value or key not in KEYS_ADDED_AFTER_0_2}

    @model_validator(mode="after")
    def _keys_agree(self, info: ValidationInfo) -> Self:
        if self.method == "grid":
            check_grid(self.grid_points, self.cutoffs[0])  # The cutoffs are sorted, so this is the smallest.
        if self.method == "grid" and self.loop_family.draws_polygons:
            raise ValueError(
                f"method: the grid needs smooth loops, and {self.family} has kinks; leave this key out"
            )
        if (self.relative_error is None) != (self.max_batches is None):
            raise ValueError("relative_error and max_batches go together; give both or neither")
        if self.most_batches < self.batches:
            raise ValueError(
                f"max_batches: {self.max_batches} is less than batches, the least number; raise it"
            )
        # A store, or a pool of stores, combines the harmonics of several configs, so it may exceed
        # `MAX_BATCHES_IN_ALL`.
        if info.context == STORED:
            return self
        batches_in_all = self.most_batches * len(self.harmonics) * count_points(self.axes)
        if batches_in_all > MAX_BATCHES_IN_ALL:
            key = "max_batches" if self.max_batches else "batches"
            raise ValueError(
                f"{key}: the limit is {MAX_BATCHES_IN_ALL:,} over all harmonics and points; raise "
                f"batch_size instead"
            )
        return self

    @property
    def named_functions(self) -> list[tuple[str, Role]]:
        """A pair (name, role) for each user's function. The role is the config key that lists it."""
        roles: dict[Role, tuple[str, ...]] = {
            "family": (self.family,),
            "measure": self.measure,
            "measure_stable": self.measure_stable,
            "measure_daughters": self.measure_daughters,
        }
        return [(name, role) for role, names in roles.items() for name in names if is_user_defined(name)]

    def record(self, key: str) -> FunctionRecord | None:
        """Return the record whose `FunctionRecord.key` is `key`, or None. A user's family has the key ""."""
        return next((each for each in self.functions if each.key == key), None)

    @property
    def life_segments(self) -> int:
        """The number of segments in each half of an evaporating loop, with the default filled in."""
        return self.evaporation_segments or DEFAULT_SEGMENTS

    @property
    def rule(self) -> CascadeRule:
        """The rule for cascades, each of whose fields is the config key of the same name."""
        return CascadeRule(*(getattr(self, name) for name in CascadeRule._fields))

    @property
    def settings(self) -> MeasureSettings:
        return MeasureSettings(
            rule=self.rule, life_segments=self.life_segments, radiation_rtol=self.radiation_rtol or USUAL_RTOL
        )

    @property
    def origin(self) -> Origin:
        return Origin(
            seed=self.seed,
            family_name=self.family,
            family=self.loop_family,
            parameters=self.parameters,
            sampling=self.sampling,
            batch_size=self.batch_size,
            must_be_smooth=self.method == "grid",
            code=self.code,
            record=self.record(FAMILY_KEY),  # the record of a user's family, if there is one
        )

    @property
    def most_batches(self) -> int:
        """The largest number of batches that any one harmonic may need."""
        return self.max_batches or self.batches

    @property
    def loop_family(self) -> Family:
        """The family as an object, with its parameters."""
        top_level = {}
        if not is_user_defined(self.family):
            top_level = {key: getattr(self, key) for key in TOP_LEVEL_PARAMETERS}
        return family_with(self.family, top_level | self.parameters)

    @property
    def points(self) -> list[Point]:
        """Every combination of the scanned values. If nothing is scanned, the only point is an empty dict."""
        return [dict(zip(self.axes, values, strict=True)) for values in product(*self.axes.values())]

    def at(self, point: Point) -> Self:
        """Return the config with the parameters in `point` fixed at their values, and no longer scanned."""
        axes = {name: values for name, values in self.axes.items() if name not in point}
        fields = self._fields_for(self.loop_family.parameters | point)
        return self.model_copy(update=fields | {"axes": axes})


@contextmanager
def _prefix_errors_with(key: str) -> Iterator[None]:
    """Prefix the message of any ValueError that is raised inside the block with the name of a key."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def check_fit_range(ends: Any) -> tuple[int, ...]:
    numbers = tuple(whole_number(end) for end in as_list(ends))
    if len(numbers) != 2 or numbers[0] > numbers[1]:
        raise ValueError("give the lowest and the highest harmonic to fit, in that order, such as [21, 101]")
    return numbers
