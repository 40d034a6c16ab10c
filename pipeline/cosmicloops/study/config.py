"""A sweep's config: its keys, their limits, and which of them are physics."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from cosmicloops.loops.families import FAMILIES, draw_loops
from cosmicloops.loops.loop import MAX_HARMONIC, LoopBatch
from cosmicloops.physics.limits import MAX_GRID_POINTS, MIN_GRID_POINTS, check_cutoff, check_grid
from cosmicloops.support.errors import InputError
from cosmicloops.support.settings import (
    Choice,
    Listed,
    Real,
    Settings,
    Source,
    Whole,
    as_list,
    check_known,
    whole_number,
)

MAX_BATCHES = 10**7
# The driver keeps a byte for each batch of the sweep.
MAX_BATCHES_IN_ALL = 10**8
MAX_CUTOFFS = 32
OPTIONAL_MEASURES = ("cusps", "fragments")
# Stores that differ in any of these hold different things. The seed is apart: it may differ in a pool.
PHYSICS = ("family", "b_harmonic", "angles", "batch_size", "method", "grid_points")
QUESTIONS = ("cutoffs", "measure")  # a store can gain these, and the stores of a pool agree in them
_STORED = "stored"

Harmonic = Annotated[Whole, Field(ge=1, le=MAX_HARMONIC)]
Batches = Annotated[Whole, Field(ge=1, le=MAX_BATCHES)]


class Config(Settings):
    decimal_lists: ClassVar[tuple[str, ...]] = ("cutoffs",)

    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    family: Annotated[str, Choice] = "odd_harmonic"
    harmonics: tuple[int, ...] = Field((), validate_default=True)
    b_harmonic: Harmonic | None = None
    angles: Annotated[Literal["flat", "isotropic"], Choice] = "flat"
    cutoffs: Annotated[tuple[Real, ...], Listed]
    batches: Batches
    batch_size: Annotated[Whole, Field(ge=1, le=100_000)] = 100
    method: Annotated[Literal["exact", "grid"], Choice] = "exact"
    grid_points: Annotated[Whole, Field(ge=MIN_GRID_POINTS, le=MAX_GRID_POINTS)] = 600
    measure: Annotated[tuple[Annotated[str, Choice], ...], Listed] = ()
    relative_error: Annotated[Real, Field(gt=0, lt=1)] | None = None
    max_batches: Batches | None = None
    batches_per_task: Batches | None = None
    fit_range: Annotated[tuple[Whole, ...], Listed] | None = None

    @field_validator("family")
    @classmethod
    def _known_family(cls, family: str) -> str:
        check_known("family", family, FAMILIES)
        return family

    @field_validator("harmonics", mode="before")
    @classmethod
    def _expand_harmonics(cls, value: Any, info: ValidationInfo) -> list[int]:
        name = info.data.get("family", "odd_harmonic")
        harmonics = sorted({n for item in as_list(value) for n in _harmonics_of(item, name)})
        if fixed := FAMILIES[name].fixed_harmonics:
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
        if fixed := FAMILIES[name].fixed_harmonics:
            if harmonic != fixed[1]:
                raise ValueError(f"{name} loops are all {fixed[0]}/{fixed[1]}; leave this key out")
            return None
        return _checked_harmonic(harmonic, name)

    @field_validator("cutoffs")
    @classmethod
    def _sort_cutoffs(cls, cutoffs: tuple[float, ...]) -> tuple[float, ...]:
        if not 1 <= len(cutoffs) <= MAX_CUTOFFS:
            raise ValueError(f"give from 1 to {MAX_CUTOFFS} cutoffs, not {len(cutoffs)}")
        return tuple(sorted({check_cutoff(cutoff) for cutoff in cutoffs}))

    @field_validator("measure")
    @classmethod
    def _known_measures(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            check_known("measure", name, OPTIONAL_MEASURES)
        return tuple(sorted(set(names)))

    @field_validator("fit_range")
    @classmethod
    def _two_ends(cls, ends: tuple[int, ...]) -> tuple[int, ...]:
        return check_fit_range(ends)

    @model_validator(mode="after")
    def _keys_agree(self, info: ValidationInfo) -> Self:
        if self.method == "grid":
            check_grid(self.grid_points, self.cutoffs[0])
        if self.angles != "flat" and FAMILIES[self.family].fixed_harmonics:
            raise ValueError(f"angles: {self.family} loops have flat parameters only; leave this key out")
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

    @property
    def attrs(self) -> dict[str, str]:
        """As a store or a dataset records it."""
        return {"config": self.model_dump_json()}

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any], **changes: Any) -> Self:
        return cls.model_validate(json.loads(attrs["config"]) | changes, context=_STORED)

    @property
    def most_batches(self) -> int:
        return self.max_batches or self.batches

    @property
    def identity(self) -> list[object]:
        """With a harmonic and a cutoff, these fix a batch's results. They are part of the store format."""
        grid = self.grid_points if self.method == "grid" else None
        return [self.seed, self.family, self.b_harmonic, self.angles, self.batch_size, grid]

    def harmonics_of_halves(self, harmonic: int) -> tuple[int, int]:
        return FAMILIES[self.family].fixed_harmonics or (harmonic, self.b_harmonic or harmonic)

    def draw(self, harmonic: int, first: int, count: int) -> LoopBatch:
        """Loops of one harmonic, numbered batch · batch_size + index."""
        halves, isotropic = self.harmonics_of_halves(harmonic), self.angles == "isotropic"
        return draw_loops(
            self.family, seed=self.seed, harmonics=halves, isotropic=isotropic, first=first, count=count
        )

    def joined(self, held: "Config") -> "Config":
        """With the cutoffs and measures that a store holds, as well as its own."""
        cutoffs, names = (tuple(sorted({*getattr(self, key), *getattr(held, key)})) for key in QUESTIONS)
        if len(cutoffs) > MAX_CUTOFFS:
            raise InputError(
                f"cutoffs: with the store's own there would be {len(cutoffs)}, and the limit is "
                f"{MAX_CUTOFFS}. Give fewer, or use a new store."
            )
        return self.model_copy(update={"cutoffs": cutoffs, "measure": names})

    def differences(self, other: "Config", keys: tuple[str, ...]) -> str:
        """The keys that differ, as text; empty if there are none."""
        ours, theirs = self.model_dump(mode="json"), other.model_dump(mode="json")
        unused = () if "grid" in (self.method, other.method) else ("grid_points",)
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


def check_fit_range(ends: Any) -> tuple[int, ...]:
    numbers = tuple(whole_number(end) for end in as_list(ends))
    if len(numbers) != 2 or numbers[0] > numbers[1]:
        raise ValueError("give the lowest and the highest harmonic to fit, in that order, such as [21, 101]")
    return numbers


def _checked_harmonic(value: Any, family: str) -> int:
    harmonic = whole_number(value)
    if not 1 <= harmonic <= MAX_HARMONIC:
        raise ValueError(f"{harmonic} is out of range; use 1 to {MAX_HARMONIC}")
    if FAMILIES[family].odd_only and harmonic % 2 == 0:
        raise ValueError(f"{harmonic} is even; use odd harmonics, or 'family: general'")
    return harmonic


def _harmonics_of(item: Any, family: str) -> range | list[int]:
    if not isinstance(item, Mapping):
        return [_checked_harmonic(item, family)]
    for key in item:
        check_known("key", key, ("start", "stop", "step"))
    if "start" not in item or "stop" not in item:
        raise ValueError("a range needs both ends, as in {start: 3, stop: 41}")
    start, stop = _checked_harmonic(item["start"], family), _checked_harmonic(item["stop"], family)
    least_step = 2 if FAMILIES[family].odd_only else 1
    step = whole_number(item.get("step", least_step))
    if start > stop:
        raise ValueError(f"start {start} is above stop {stop}; swap them")
    if step < 1 or step % least_step:
        raise ValueError(f"step {step} does not suit {family} loops; use a positive multiple of {least_step}")
    return range(start, stop + 1, step)


def read_config(source: Source) -> Config:
    """A config from a dict, a file, or the name of one that comes with the package."""
    if isinstance(source, str | os.PathLike) and not os.path.isfile(os.path.expanduser(source)):
        shipped = shipped_configs()
        if str(source) in shipped:
            return Config.read(shipped[str(source)])
        if not os.path.exists(os.path.expanduser(source)):
            raise InputError(
                f"There is no config {source}. Give a YAML file, or one of these names: {', '.join(shipped)}."
            )
    return Config.read(source)


def shipped_configs() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent.parent / "configs"
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}
