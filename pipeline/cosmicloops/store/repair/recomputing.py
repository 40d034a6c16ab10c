"""Checking a store that cannot vouch for itself, by computing some of its loops again.

Format 1 has no checksums, and a store that has lost its attributes no longer says which sweep it holds.
"""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from cosmicloops.loops.verdict import Verdict
from cosmicloops.measures.registry import measures_for, names_offered
from cosmicloops.measures.released import FIRST_MEASURES, RELEASED_COLUMNS
from cosmicloops.measures.variables import SLOT, Arrays
from cosmicloops.store.manifest import FORMAT_VERSION, Goal, Manifest
from cosmicloops.store.reader import Edited, StoreReader
from cosmicloops.store.repair.readings import possible_readings
from cosmicloops.store.zarr_arrays import read_metadata, read_whole
from cosmicloops.study.config import Config
from cosmicloops.study.dataset_layout import VERDICT_CHECKSUM
from cosmicloops.study.reduction import Reduction
from cosmicloops.support.errors import CosmicLoopsError
from cosmicloops.usercode.calling import apart
from cosmicloops.usercode.checks.repeating import (
    PROVED_AND_FLAGS,
    StoredLoop,
    comparable,
    compared_variables,
    disagreement,
    stored_loop,
)
from cosmicloops.usercode.records import MEASURE_ROLES

# Of each harmonic, this many stable loops and as many others. Another harmonic or seed gives the same
# verdict for a pair at most a quarter of the time.
_PAIRS = 12
_LOOPS_FOR_USERS_MEASURES = 10  # of each harmonic, as they may be costly
_PAIRS_TO_RECOVER = 100  # two batches' worth, so that a smaller difference shows too

Sample = dict[int, Arrays]  # by loop number


def confirm(readers: list[StoreReader], *, looks_right: bool) -> StoreReader:
    """The reading of a format 1 store that its own summary and its loops bear out."""
    # A grid verdict can take minutes, too long to spend on a store that gives no cause for doubt.
    pairs = 0 if looks_right and readers[0].manifest.config.method == "grid" else _PAIRS
    if reader := _borne_out(readers, pairs, all_measures=not looks_right):
        return reader
    raise Edited(
        f"{readers[0].path} was edited or relabelled: its loops, computed again, do not give the results "
        "that it holds. Use the original store."
    )


def recover(path: Path, config: Config) -> StoreReader:
    """A store with no attributes, as the sweep of this config."""
    refusal = CosmicLoopsError(
        f"{path} has lost its attributes, and this config does not give the results that it holds. "
        "It was left as it is. Give the config that made it, or use a new store."
    )
    held = [name for name in names_offered() if (path / _first_variable(name)).is_dir()]
    # The names of a later measure may be those of a user's quantities.
    held = [name for name in held if name in FIRST_MEASURES or name in config.measure]
    version = FORMAT_VERSION if (path / VERDICT_CHECKSUM).is_dir() else 1
    records = tuple(
        each for each in config.functions if (path / f"{each.key or 'verdict'}_checksum").is_dir()
    )
    names: dict[str, list[str]] = {
        role: [each.name for each in records if each.role == role] for role in MEASURE_ROLES
    }
    names["measure"] += held
    known = {
        "family",
        *(each.name for each in measures_for(tuple(held))),
        *(each.name for each in config.sampler.measures),
        *(each.key for each in records),
    }
    if lost := sorted({each.name.removesuffix("_checksum") for each in path.glob("*_checksum")} - known):
        raise CosmicLoopsError(
            f"{path} has lost its attributes, and holds a measure {lost[0]} that this config lacks. "
            "It was left as it is. Give a config with all of its measures."
        )
    changes = {"functions": records, **{role: tuple(sorted(each)) for role, each in names.items()}}
    slots = read_metadata(path / SLOT)
    found = config.model_copy(update=changes).with_slots(slots.shape[0] if slots else 1)
    unknown = Manifest(found.with_columns(_columns_on_disk(path, found)), {}, 0)
    try:
        reading = possible_readings(path, unknown)[0]  # with no goals, the coordinates decide
        reading = reading._replace(manifest=replace(reading.manifest, version=version))
        readings = [reading]
        if reading.placement.positions:  # an appended variable may have overwritten a coordinate
            unmoved = reading.placement._replace(positions={})
            readings.append(reading._replace(placement=unmoved, as_labelled=False))
        readers = [StoreReader(path, each) for each in readings]
        reader = _borne_out(readers, _PAIRS_TO_RECOVER, all_measures=True)
    except CosmicLoopsError:
        raise refusal from None
    if reader is None:
        raise refusal
    ends = dict.fromkeys(reader.manifest.goals, 1)
    for block in reader.blocks():
        if block.done.any():
            ends[block.harmonic] = block.start + int(np.flatnonzero(block.done)[-1]) + 1
    goals = {harmonic: Goal(end, end, None) for harmonic, end in ends.items()}
    return StoreReader(path, reader.reading._replace(manifest=replace(reader.manifest, goals=goals)))


def _columns_on_disk(path: Path, config: Config) -> dict[str, list[str]]:
    return {
        each.name: [
            name
            for name in each.names
            if name in RELEASED_COLUMNS.get(each.name, ()) or (path / name).is_dir()
        ]
        for each in config.built_in_measures
    }


def _first_variable(name: str) -> str:
    return next(each.per_batch[0].name for each in measures_for((name,)) if each.name == name)


def _borne_out(readers: list[StoreReader], pairs: int, *, all_measures: bool) -> StoreReader | None:
    samples = []
    for reader in readers:
        samples.append(_scan(reader, pairs, all_measures))
        if all(apart(_agrees, reader.manifest.config, *item) for item in samples[-1].items()):
            return reader
    return _with_rows_identified(readers[0], samples[0])


def _scan(reader: StoreReader, pairs: int, all_measures: bool) -> dict[int, Sample]:
    """Loops to check, from the first and the last batches of each harmonic."""
    config = reader.manifest.config
    reduction = Reduction(reader.manifest.config)
    held = {variable.name for variable in reader.schema.per_batch}
    names = {*compared_variables(config), *(held.intersection(PROVED_AND_FLAGS) if all_measures else ())}
    kept: dict[tuple[int, int], list[StoredLoop]] = defaultdict(list)
    damaged = set()
    for block in reader.blocks():
        reduction.add(block.harmonic, block.arrays)
        if block.damage:
            damaged.add(block.harmonic)
        stored = comparable(config, {name: block.arrays[name] for name in names})
        first, last = stored["verdict"][[0, -1]]
        numbers = block.start * config.batch_size + np.arange(first.size).reshape(first.shape)
        # The last kind is what tells one cutoff from another.
        kinds = (last == Verdict.STABLE.value, first == Verdict.INTERSECTING.value, first != last)
        for kind, flags in enumerate(kinds):
            loops = kept[block.harmonic, kind]
            for index in _ends(np.flatnonzero(flags), pairs):
                loops.append(stored_loop(stored, numbers, *divmod(int(index), config.batch_size)))
            loops[:] = [loops[index] for index in _ends(np.arange(len(loops)), pairs)]
    if reader.manifest.complete:
        _compare_summary(reader, reduction.estimates(), damaged)
    return {n: dict(kept[n, 0] + kept[n, 1] + kept[n, 2]) for n in reader.manifest.goals}


def _ends(items: np.ndarray, count: int) -> np.ndarray:
    return np.delete(items, slice(count // 2, max(count // 2, len(items) - count // 2)))


def _compare_summary(reader: StoreReader, expected: Arrays, damaged: set[int]) -> None:
    """A complete store's counts and means are a second record of its loops."""
    placement = reader.reading.placement
    harmonics = reader.manifest.config.harmonics
    rows = [placement.rows[harmonic] for harmonic in harmonics]
    whole = [harmonic not in damaged for harmonic in harmonics]
    for variable in reader.schema.summary:
        if variable.name not in ("n_stable", "n_intersecting") and not variable.name.startswith("mean_"):
            continue
        stored = read_whole(reader.path / variable.name)
        metadata = read_metadata(reader.path / variable.name)
        if stored is None or not metadata or sorted(metadata.dims) != sorted(variable.dims):
            continue
        stored = stored.transpose([metadata.dims.index(dim) for dim in variable.dims])
        if stored.dtype.kind not in "iuf" or stored.shape != expected[variable.name].shape:
            continue
        stored = stored[rows][
            ..., placement.positions.get("cutoff", slice(None)) if stored.ndim > 1 else slice(None)
        ]
        same = np.isclose(stored, expected[variable.name], rtol=1e-9, atol=1e-9, equal_nan=True)
        if not variable.is_blank(stored).all() and not same[whole].all():
            raise Edited(
                f"{reader.path} was edited or has lost batches: its {variable.name} does not follow from "
                "its loops. Use the original store."
            )


def _agrees(config: Config, harmonic: int, sample: Sample) -> bool:
    for place, (number, stored) in enumerate(sample.items()):
        if place >= _LOOPS_FOR_USERS_MEASURES:
            stored = {name: values for name, values in stored.items() if name in PROVED_AND_FLAGS}
        if disagreement(config, harmonic, StoredLoop(number, stored)) is not None:
            return False
    return True


def _with_rows_identified(reader: StoreReader, samples: dict[int, Sample]) -> StoreReader | None:
    """Appending a variable that was sorted by harmonic overwrites the coordinate and moves no row."""
    config = reader.manifest.config
    old_rows = reader.reading.placement.rows
    rows = {}
    for label, sample in samples.items():
        if sample:
            matches = [harmonic for harmonic in old_rows if apart(_agrees, config, harmonic, sample)]
            if len(matches) != 1 or matches[0] in rows:
                return None
            rows[matches[0]] = old_rows[label]
    empty = (old_rows[label] for label, sample in samples.items() if not sample)
    rows |= dict(zip([harmonic for harmonic in old_rows if harmonic not in rows], empty, strict=True))
    placement = reader.reading.placement._replace(rows=rows)
    return StoreReader(
        reader.path, reader.reading._replace(placement=placement, as_written=False, as_labelled=False)
    )
