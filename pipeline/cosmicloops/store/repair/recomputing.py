"""Verifying a store that has no checksums or no attributes, by recomputing some of its loops.

A store of format 1 has no checksums, and a store that has lost its attributes no longer says which sweep it
holds. A *reading* is one way to label a store's arrays, as readings.py explains.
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
from cosmicloops.support.number_checks import REAL_DTYPE_KINDS
from cosmicloops.usercode.calling import call_isolated
from cosmicloops.usercode.checks.repeating import (
    PROVED_AND_FLAGS,
    StoredLoop,
    comparable,
    compared_variables,
    function_to_blame,
    stored_loop,
)
from cosmicloops.usercode.records import MEASURE_ROLES

# At each harmonic we recompute this many pairs, each of one stable and one intersecting loop. With the wrong
# harmonic or seed, both verdicts of a pair match by chance with probability p(1 − p), where p is the chance
# that a loop is stable. That probability is at most 1/4.
_PAIRS = 12
# A user's measures may be costly, so they are checked on only this many loops of each harmonic.
_LOOPS_FOR_USERS_MEASURES = 10
# A store with no attributes is checked on more pairs, so that even a slightly wrong config is detected.
_PAIRS_TO_RECOVER = 100

Sample = dict[int, Arrays]  # the stored values of some loops, by their numbers


def confirm_by_recomputing(readers: list[StoreReader], *, matches_manifest: bool) -> StoreReader:
    """Return the reader under which a format 1 store agrees with its summary and with recomputed loops.

    `readers` has one reader for each possible labelling of the store's arrays (see readings.py). Raise
    `Edited` if none of them agrees. `matches_manifest` says that the store's shapes and coordinates agree
    with its manifest, in which case fewer checks are made.
    """
    # A verdict by the grid method can take minutes, so none is recomputed unless the store looks suspect.
    pairs = 0 if matches_manifest and readers[0].manifest.config.method == "grid" else _PAIRS
    reader = _agreeing_reader(readers, pairs, all_measures=not matches_manifest)
    if reader:
        return reader
    raise Edited(
        f"{readers[0].path} was edited or relabelled: its loops, computed again, do not give the results "
        "that it holds. Use the original store."
    )


def recover(path: Path, config: Config) -> StoreReader:
    """Return a reader of a store that has lost its attributes, taking it to be the sweep of this config.

    Raise an error if the config does not give the results that the store holds.
    """
    refusal = CosmicLoopsError(
        f"{path} has lost its attributes, and this config does not give the results that it holds. "
        "It was left as it is. Give the config that made it, or use a new store."
    )
    built_in = [name for name in names_offered() if (path / _first_variable(name)).is_dir()]
    # A built-in measure that was added after version 0.2 counts as stored only if the config lists it too.
    # Otherwise the array on disk could be a user's quantity that happens to have the same name.
    built_in = [name for name in built_in if name in FIRST_MEASURES or name in config.measure]
    version = FORMAT_VERSION if (path / VERDICT_CHECKSUM).is_dir() else 1  # Only format 1 has no checksums.
    # Keep the user's functions whose checksums are on disk. A family has the key "", and the verdicts'
    # checksum stands for it.
    user_functions = tuple(
        each for each in config.functions if (path / f"{each.key or 'verdict'}_checksum").is_dir()
    )
    names_by_role: dict[str, list[str]] = {
        role: [each.name for each in user_functions if each.role == role] for role in MEASURE_ROLES
    }
    names_by_role["measure"] += built_in
    known_measures = {
        "family",  # the measure of any values that a user's family returns with each loop
        *(each.name for each in measures_for(tuple(built_in))),
        *(each.name for each in config.sampler.measures),
        *(each.key for each in user_functions),
    }
    on_disk = {each.name.removesuffix("_checksum") for each in path.glob("*_checksum")}
    unknown_measures = sorted(on_disk - known_measures)
    if unknown_measures:
        raise CosmicLoopsError(
            f"{path} has lost its attributes, and holds a measure {unknown_measures[0]} that this config "
            "lacks. It was left as it is. Give a config with all of its measures."
        )
    sorted_names = {role: tuple(sorted(names)) for role, names in names_by_role.items()}
    slot_coordinate = read_metadata(path / SLOT)
    slots = slot_coordinate.shape[0] if slot_coordinate else 1  # the length of a batch's list of daughters
    stored_config = config.model_copy(update={"functions": user_functions, **sorted_names}).with_slots(slots)
    stored_config = stored_config.with_columns(_columns_on_disk(path, stored_config))
    provisional_manifest = Manifest(stored_config, goals={}, batches=0)
    try:
        # The provisional manifest lists no harmonics, so they are taken from the stored coordinates.
        reading = possible_readings(path, provisional_manifest)[0]
        reading = reading._replace(manifest=replace(reading.manifest, version=version))
        readings = [reading]
        if reading.placement.positions:
            # A coordinate is out of order. Appending a variable may have overwritten that coordinate without
            # moving any values, so also try the original order.
            original_order = reading.placement._replace(positions={})
            readings.append(reading._replace(placement=original_order, as_labelled=False))
        readers = [StoreReader(path, each) for each in readings]
        reader = _agreeing_reader(readers, _PAIRS_TO_RECOVER, all_measures=True)
    except CosmicLoopsError:
        raise refusal from None
    if reader is None:
        raise refusal
    # The original goals are lost, so assume that each harmonic was meant to end at its last finished batch.
    ends = dict.fromkeys(reader.manifest.goals, 1)
    for block in reader.blocks():
        if block.done.any():
            ends[block.harmonic] = block.start + int(np.flatnonzero(block.done)[-1]) + 1
    goals = {harmonic: Goal(least=end, most=end, relative_error=None) for harmonic, end in ends.items()}
    manifest = replace(reader.manifest, goals=goals)
    return StoreReader(path, reader.reading._replace(manifest=manifest))


def _columns_on_disk(path: Path, config: Config) -> dict[str, list[str]]:
    """Return the variables of each built-in measure: all that format 3 had, and any newer ones on disk."""
    columns = {}
    for measure in config.built_in_measures:
        released = RELEASED_COLUMNS.get(measure.name, ())
        columns[measure.name] = [name for name in measure.names if name in released or (path / name).is_dir()]
    return columns


def _first_variable(name: str) -> str:
    """Return the name of the first variable that a built-in measure stores."""
    return next(each.per_batch[0].name for each in measures_for((name,)) if each.name == name)


def _agreeing_reader(readers: list[StoreReader], pairs: int, *, all_measures: bool) -> StoreReader | None:
    """Return the first reader for which recomputing a sample of loops reproduces the stored values.

    If no reader agrees, try assigning the harmonics to different rows of the first reader's arrays, and
    return None if that fails too. `pairs` and `all_measures` are as for `_choose_samples`.
    """
    samples_by_reader = []
    for reader in readers:
        samples = _choose_samples(reader, pairs, all_measures)
        samples_by_reader.append(samples)
        config = reader.manifest.config
        if all(call_isolated(_agrees, config, harmonic, sample) for harmonic, sample in samples.items()):
            return reader
    return _with_rows_identified(readers[0], samples_by_reader[0])


def _choose_samples(reader: StoreReader, pairs: int, all_measures: bool) -> dict[int, Sample]:
    """Return the loops to recompute at each harmonic, taken from the start and the end of its batches.

    Up to `pairs` loops are chosen of each of three kinds: stable loops, intersecting loops, and loops whose
    verdict depends on the cutoff. Only the third kind can reveal that the cutoffs are mislabelled.

    With `all_measures`, each loop also comes with its stored values of the variables in `PROVED_AND_FLAGS`,
    such as `n_cusps`, so that those are compared too.

    This function reads the whole store, so it also verifies the summary if the store is complete.
    """
    config = reader.manifest.config
    reduction = Reduction(reader.manifest.config)
    stored_names = {variable.name for variable in reader.schema.per_batch}
    names = set(compared_variables(config))
    if all_measures:
        names |= stored_names.intersection(PROVED_AND_FLAGS)
    kept: dict[tuple[int, str], list[StoredLoop]] = defaultdict(list)  # by harmonic and kind
    damaged = set()
    for block in reader.blocks():
        reduction.add(block.harmonic, block.arrays)
        if block.damage:
            damaged.add(block.harmonic)
        stored = comparable(config, {name: block.arrays[name] for name in names})
        at_first_cutoff, at_last_cutoff = stored["verdict"][[0, -1]]
        index_in_block = np.arange(at_first_cutoff.size).reshape(at_first_cutoff.shape)
        numbers = block.start * config.batch_size + index_in_block
        kinds = {
            "stable": at_last_cutoff == Verdict.STABLE.value,
            "intersecting": at_first_cutoff == Verdict.INTERSECTING.value,
            "varying": at_first_cutoff != at_last_cutoff,
        }
        for kind, flags in kinds.items():
            loops = kept[block.harmonic, kind]
            for index in _ends(np.flatnonzero(flags), pairs):
                batch, loop = divmod(int(index), config.batch_size)
                loops.append(stored_loop(stored, numbers, batch, loop))
            # Trim the list to the earliest and the latest loops of all the blocks so far.
            loops[:] = [loops[index] for index in _ends(np.arange(len(loops)), pairs)]
    if reader.manifest.complete:
        _compare_summary(reader, reduction.estimates(), damaged)
    return {
        n: dict(kept[n, "stable"] + kept[n, "intersecting"] + kept[n, "varying"])
        for n in reader.manifest.goals
    }


def _ends(items: np.ndarray, count: int) -> np.ndarray:
    """Return the first `count // 2` items and the last `count // 2`, with no item taken twice."""
    half = count // 2
    middle = slice(half, max(half, len(items) - half))
    return np.delete(items, middle)


def _compare_summary(reader: StoreReader, expected: Arrays, damaged: set[int]) -> None:
    """Raise `Edited` unless a complete store's counts and means are those that its loops give.

    `expected` is the summary as recomputed from the stored loops, so an edit to either the loops or the
    stored summary shows up as a mismatch. The harmonics in `damaged` are not compared, and nor is a variable
    that is unreadable, is all blank, or has the wrong shape or type.
    """
    placement = reader.reading.placement
    harmonics = reader.manifest.config.harmonics
    rows = [placement.rows[harmonic] for harmonic in harmonics]
    is_undamaged = [harmonic not in damaged for harmonic in harmonics]
    for variable in reader.schema.summary:
        if variable.name not in ("n_stable", "n_intersecting") and not variable.name.startswith("mean_"):
            continue
        stored = read_whole(reader.path / variable.name)
        metadata = read_metadata(reader.path / variable.name)
        if stored is None or not metadata or sorted(metadata.dims) != sorted(variable.dims):
            continue
        stored = stored.transpose([metadata.dims.index(dim) for dim in variable.dims])
        if stored.dtype.kind not in REAL_DTYPE_KINDS or stored.shape != expected[variable.name].shape:
            continue
        stored = stored[rows]
        if stored.ndim > 1 and "cutoff" in placement.positions:
            stored = stored[..., placement.positions["cutoff"]]
        same = np.isclose(stored, expected[variable.name], rtol=1e-9, atol=1e-9, equal_nan=True)
        if not variable.is_blank(stored).all() and not same[is_undamaged].all():
            raise Edited(
                f"{reader.path} was edited or has lost batches: its {variable.name} does not follow from "
                "its loops. Use the original store."
            )


def _agrees(config: Config, harmonic: int, sample: Sample) -> bool:
    """Say whether these loops, computed again at this harmonic, give their stored values."""
    for index, (number, stored) in enumerate(sample.items()):
        if index >= _LOOPS_FOR_USERS_MEASURES:  # From here on, compare only the built-in, proved values.
            stored = {name: values for name, values in stored.items() if name in PROVED_AND_FLAGS}
        if function_to_blame(config, harmonic, StoredLoop(number, stored)) is not None:
            return False
    return True


def _with_rows_identified(reader: StoreReader, samples: dict[int, Sample]) -> StoreReader | None:
    """Return a reader that assigns each row to the harmonic that reproduces its loops.

    Return None unless every row with sampled loops matches exactly one harmonic, and no two rows match the
    same one. Rows can be mislabelled if a user appends a variable that is sorted by harmonic, because xarray
    then overwrites the coordinate without moving the rows of the other arrays.
    """
    config = reader.manifest.config
    old_rows = reader.reading.placement.rows
    rows = {}
    for label, sample in samples.items():  # `label` is the harmonic that the row is now said to hold.
        if sample:
            matches = [harmonic for harmonic in old_rows if call_isolated(_agrees, config, harmonic, sample)]
            if len(matches) != 1 or matches[0] in rows:
                return None
            rows[matches[0]] = old_rows[label]
    # The rows that have no loops to check get the harmonics that are left over.
    empty_rows = [old_rows[label] for label, sample in samples.items() if not sample]
    left_over = [harmonic for harmonic in old_rows if harmonic not in rows]
    rows |= dict(zip(left_over, empty_rows, strict=True))
    placement = reader.reading.placement._replace(rows=rows)
    return StoreReader(
        reader.path, reader.reading._replace(placement=placement, as_written=False, as_labelled=False)
    )
