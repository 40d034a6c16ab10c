"""Checking a store that cannot vouch for itself, by computing some of its loops again.

Format 1 has no checksums, and a store that has lost its attributes no longer says which sweep it holds.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cosmicloops.analysis.reduction import Reduction
from cosmicloops.errors import CosmicLoopsError
from cosmicloops.measures import OPTIONAL_MEASURES, measures, verdicts
from cosmicloops.physics.verdict import Verdict
from cosmicloops.store.arrays import read_metadata, read_whole
from cosmicloops.store.labels import possible_readings
from cosmicloops.store.manifest import FORMAT_VERSION, Goal, Manifest
from cosmicloops.store.reader import Edited, StoreReader
from cosmicloops.store.schema import VERDICT_CHECKSUM
from cosmicloops.store.variables import Arrays
from cosmicloops.sweep.config import Config

# Of each harmonic, this many stable loops and as many others. Another harmonic or seed gives the same
# verdict for a pair at most a quarter of the time.
_PAIRS = 12
_PAIRS_TO_RECOVER = 100  # two batches' worth, so that a smaller difference shows too

Sample = dict[int, np.ndarray]  # verdicts by loop number


def confirm(readers: list[StoreReader], *, looks_right: bool) -> StoreReader:
    """The reading of a format 1 store that its own summary and its loops bear out."""
    # A grid verdict can take minutes, too long to spend on a store that gives no cause for doubt.
    pairs = 0 if looks_right and readers[0].manifest.config.method == "grid" else _PAIRS
    if reader := _borne_out(readers, pairs):
        return reader
    raise Edited(
        f"{readers[0].path} was edited or relabelled: its loops, computed again, do not give the verdicts "
        "that it holds. Use the original store."
    )


def recover(path: Path, config: Config) -> StoreReader:
    """A store with no attributes, as the sweep of this config."""
    refusal = CosmicLoopsError(
        f"{path} has lost its attributes, and this config does not give the results that it holds. "
        "It was left as it is. Give the config that made it, or use a new store."
    )
    held = [each.NAME for each in measures(OPTIONAL_MEASURES)[1:] if (path / each.PER_BATCH[0].name).is_dir()]
    version = FORMAT_VERSION if (path / VERDICT_CHECKSUM).is_dir() else 1
    unknown = Manifest(config.model_copy(update={"measure": tuple(held)}), {}, 0)
    try:
        reading = possible_readings(path, unknown)[0]  # with no goals, the coordinates decide
        reading = reading._replace(manifest=replace(reading.manifest, version=version))
        reader = _borne_out([StoreReader(path, reading)], _PAIRS_TO_RECOVER)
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


def _borne_out(readers: list[StoreReader], pairs: int) -> StoreReader | None:
    samples = []
    for reader in readers:
        samples.append(_scan(reader, pairs))
        if all(_agrees(reader.manifest.config, *item) for item in samples[-1].items()):
            return reader
    return _with_rows_identified(readers[0], samples[0])


def _scan(reader: StoreReader, pairs: int) -> dict[int, Sample]:
    """Loops to check, from the first and the last batches of each harmonic."""
    config, reduction = reader.manifest.config, Reduction(reader.manifest.config, reader.schema)
    kept: dict[tuple[int, bool], list[tuple[int, np.ndarray]]] = {}
    is_whole = reader.manifest.complete
    for block in reader.blocks():
        reduction.add(block.harmonic, block.arrays)
        is_whole &= not block.damage
        stored = block.arrays["verdict"].reshape(len(config.cutoffs), -1)
        for is_stable, kind in ((True, Verdict.STABLE), (False, Verdict.INTERSECTING)):
            loops = kept.setdefault((block.harmonic, is_stable), [])
            for index in _ends(np.flatnonzero(stored[-1 if is_stable else 0] == kind.value), pairs):
                loops.append((block.start * config.batch_size + int(index), stored[:, index].copy()))
            loops[:] = [loops[index] for index in _ends(np.arange(len(loops)), pairs)]
    if is_whole:
        _compare_summary(reader, reduction.estimates())
    return {n: dict(kept.get((n, True), []) + kept.get((n, False), [])) for n in reader.manifest.goals}


def _ends(items: np.ndarray, count: int) -> np.ndarray:
    return np.delete(items, slice(count // 2, max(count // 2, len(items) - count // 2)))


def _compare_summary(reader: StoreReader, expected: Arrays) -> None:
    """A complete store's counts and means are a second record of its loops."""
    placement = reader.reading.placement
    rows = [placement.rows[harmonic] for harmonic in reader.manifest.config.harmonics]
    for variable in reader.schema.summary:
        if variable.name not in ("n_stable", "n_intersecting") and not variable.name.startswith("mean_"):
            continue
        stored, metadata = read_whole(reader.path / variable.name), read_metadata(reader.path / variable.name)
        if stored is None or not metadata or sorted(metadata.dims) != sorted(variable.dims):
            continue
        stored = stored.transpose([metadata.dims.index(dim) for dim in variable.dims])
        if stored.dtype.kind not in "iuf" or stored.shape != expected[variable.name].shape:
            continue
        stored = stored[rows][
            ..., placement.positions.get("cutoff", slice(None)) if stored.ndim > 1 else slice(None)
        ]
        is_lost = variable.is_blank(stored).all()
        if not is_lost and not np.allclose(
            stored, expected[variable.name], rtol=1e-9, atol=1e-9, equal_nan=True
        ):
            raise Edited(
                f"{reader.path} was edited or has lost batches: its {variable.name} does not follow from "
                "its loops. Use the original store."
            )


def _agrees(config: Config, harmonic: int, sample: Sample) -> bool:
    for number, stored in sample.items():
        fresh = verdicts.compute(config.draw(harmonic, number, 1), config)["verdict"][:, 0]
        decided = (fresh != Verdict.UNDECIDED.value) & (stored != Verdict.UNDECIDED.value) & (stored != 0)
        if (fresh != stored)[decided].any():
            return False
    return True


def _with_rows_identified(reader: StoreReader, samples: dict[int, Sample]) -> StoreReader | None:
    """Appending a variable that was sorted by harmonic overwrites the coordinate and moves no row."""
    config, old_rows, rows = reader.manifest.config, reader.reading.placement.rows, {}
    for label, sample in samples.items():
        if sample:
            matches = [harmonic for harmonic in old_rows if _agrees(config, harmonic, sample)]
            if len(matches) != 1 or matches[0] in rows:
                return None
            rows[matches[0]] = old_rows[label]
    empty = (old_rows[label] for label, sample in samples.items() if not sample)
    rows |= dict(zip([harmonic for harmonic in old_rows if harmonic not in rows], empty, strict=True))
    placement = reader.reading.placement._replace(rows=rows)
    return StoreReader(
        reader.path, reader.reading._replace(placement=placement, as_written=False, as_labelled=False)
    )
