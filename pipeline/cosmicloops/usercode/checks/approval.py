"""Whether the user's functions may write to a store: they must work, and reproduce its values."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

from cosmicloops.measures.registry import names_offered
from cosmicloops.measures.released import FIRST_MEASURES, RELEASED_COLUMNS
from cosmicloops.measures.variables import Arrays
from cosmicloops.study.config import BUILT_IN, Config
from cosmicloops.study.dataset_layout import DatasetLayout
from cosmicloops.study.daughter_table import DERIVED_COLUMNS
from cosmicloops.support.display import as_options
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.settings import as_list
from cosmicloops.usercode.calling import apart
from cosmicloops.usercode.checks.repeating import (
    StoredLoop,
    comparable,
    compared_variables,
    difference,
    in_turn,
    stored_loops,
    totals_by_loop,
    while_cheap,
)
from cosmicloops.usercode.checks.trial import PROBES, check_variety, first_record, try_at
from cosmicloops.usercode.digest import Description
from cosmicloops.usercode.records import Element, FunctionRecord, Role, key_of, short_name
from cosmicloops.usercode.tracebacks import UnfitSetting

MAX_QUANTITIES = 64
_ALSO_TAKEN = ("seed", "source_batch")  # the coordinates of a pool
_FEWEST_LOOPS, _MOST_LOOPS = 4, 200  # of each harmonic that are computed again
_SECONDS = 10  # for all harmonics together. After that, a costly function gets the fewest loops.
# The daughters' list and the cascades are left out, as other measures are laid out by them.
_RECOMPUTABLE = [name for name in names_offered() if name not in ("daughters", "fragments", "joins")]

Blocks = Iterable[tuple[int, dict[int, Arrays]]]  # each harmonic, with some blocks by their first batch
Samples = dict[int, list[StoredLoop]]  # by harmonic, for those at which the store has any of the results


def with_approved_code(
    config: Config, held: Config | None, blocks_of: Callable[[str], Blocks], *, accept_changed_code: bool
) -> Config:
    """Return the config with a record of each of the user's functions, which agrees with the store.

    `held` is the store's config, if there is a store. `blocks_of` gives blocks that have a given checksum.
    """
    records = []
    for name, role in config.named_functions:  # the family comes first, so that no measure is blamed for it
        old = held and held.record(key_of(name, role))
        if held and old and (samples := _samples(held, old, blocks_of)):
            old = _confirmed(config, name, role, held, samples, accept_changed_code)
        else:  # a function that has saved nothing may be replaced by any other
            old = None
        record, warning = apart(_tried, config, name, role, old, suspect=name)
        if warning:
            warnings.warn(warning, CosmicLoopsWarning, stacklevel=3)
        if config.code.was_given(name):
            _compare_with_this_process(config, record)
        records.append(record)
    config = config.model_copy(update={"functions": tuple(sorted(records, key=lambda each: each.key))})
    refuse_clashes(config.joined(held) if held else config)
    return config


def _samples(config: Config, record: FunctionRecord, blocks_of: Callable[[str], Blocks]) -> Samples:
    """Return stored loops that have a function's results."""
    samples = Samples()
    checksum = f"{record.key or 'verdict'}_checksum"
    names = compared_variables(_with_only(config, record))
    for harmonic, found in blocks_of(checksum):
        lists = []
        for start, block in found.items():
            arrays = comparable(config, block)
            done = np.flatnonzero(np.atleast_2d(arrays[checksum]).any(axis=0))
            numbers = (start + done[:, None]) * config.batch_size + np.arange(config.batch_size)
            kept = {name: arrays[name].take(done, -1 if name.endswith("_checksum") else -2) for name in names}
            for measure in _with_only(config, record).users_measures:
                if measure.per_batch[0].is_list:
                    totals = totals_by_loop(measure, arrays, config.batch_size) | {checksum: arrays[checksum]}
                    kept |= {name: values[:, done] for name, values in totals.items()}
            lists.append(stored_loops(kept, numbers, _MOST_LOOPS // len(found)))
        if lists:
            samples[harmonic] = in_turn(lists)
    return samples


def _with_only(config: Config, record: FunctionRecord) -> Config:
    return config.model_copy(update={"functions": (record.model_copy(update={"is_dormant": False}),)})


def _confirmed(
    config: Config, name: str, role: Role, held: Config, samples: Samples, is_accepted: bool
) -> FunctionRecord:
    """The store's record of a function, brought up to date, if the function is the same in effect."""
    old = held.record(key_of(name, role))
    assert old is not None
    afresh = (
        "use a new store"
        if role == "family"
        else f"measure it afresh with {as_options(recompute=short_name(name))}"
    )
    if role != old.role:
        raise InputError(f"The store has {old.key} under {old.role}. List it there, or {afresh}.")
    probes = {harmonic: each for harmonic, each in old.probes.items() if harmonic in samples}
    record = old.model_copy(update={"name": name, "is_dormant": False, "probes": probes})
    present = {"family": config.family, "code": config.code, "patience": config.patience}
    as_held = _with_only(held, record).model_copy(update=present)
    description, where = apart(_described_and_compared, as_held, record, samples, suspect=name)
    is_same_code = old.is_version(description)
    if where:
        cause = "Its code has changed"
        if is_same_code:
            cause = "Data or a library that it uses has changed, or it has randomness of its own"
        raise InputError(
            f"{name} no longer gives what it gave this store {where}. {cause}. Restore that, or {afresh}."
        )
    if not is_same_code and not is_accepted:
        raise InputError(
            f"The code of {name} has changed since it wrote to this store. If no stored result would differ, "
            f"run again with {as_options(accept_changed_code=True)}. "
            f"If any would, {afresh}."
        )
    versions = tuple(dict.fromkeys([*old.versions, description.digest]))
    return record.model_copy(
        update={"versions": versions, "is_accepted": is_accepted}
        | ({} if is_same_code else {"source": description.source})
    )


def _described_and_compared(
    config: Config, record: FunctionRecord, samples: Samples
) -> tuple[Description, str]:
    return config.code.description(record.name), _first_difference(config, record, samples)


def _first_difference(config: Config, record: FunctionRecord, samples: Samples) -> str:
    seconds = config.patience * _SECONDS / (2 * len(samples))
    probes = ((n, number) for n in samples for number in while_cheap(range(PROBES), least=2, seconds=seconds))
    loops = (
        (n, loop) for n in samples for loop in while_cheap(samples[n], least=_FEWEST_LOOPS, seconds=seconds)
    )
    return difference(config, record, witness_seed=config.seed, probes=probes, loops=loops)


def _tried(config: Config, name: str, role: Role, old: FunctionRecord | None) -> tuple[FunctionRecord, str]:
    """A function's record, with probes at every harmonic of the config, and any warning about it."""
    record = old or first_record(config, name, role)
    probes = record.probes | try_at(config, record, sorted({*config.harmonics} - record.probes.keys()))
    warning = check_variety(config) if role == "family" else ""
    return record.model_copy(update={"probes": dict(sorted(probes.items()))}), warning


def _compare_with_this_process(config: Config, record: FunctionRecord) -> None:
    """The user means the function as it is here, and what travels by pickle may not be all of that."""
    if difference(config, record, witness_seed=config.seed, probes=[(n, 0) for n in config.harmonics]):
        raise UnfitSetting(
            f"{record.name} gives other values on a worker than here. Check that it uses no setting of a "
            "module that it imports inside its own body. If it calls a numba function with cache=True, that "
            "cache may be out of date: delete __pycache__, and start Python again."
        )


def refuse_clashes(config: Config) -> None:
    """Case is ignored, as some file systems ignore it."""
    # A later measure is reserved only in a sweep that asks for it, as a working program may use its names.
    reserved = (*FIRST_MEASURES, *config.measure)
    # So is a later column, which gives way to a name of the user's.
    plain = config.model_copy(update={"measure": reserved, "functions": (), "columns": RELEASED_COLUMNS})
    ours = DatasetLayout(plain, [], 0)
    owners = dict.fromkeys([*(each.name.lower() for each in ours.variables), *_ALSO_TAKEN], "cosmicloops")
    for name in {*config.axes, *config.parameters}:
        if name.lower() in owners:
            raise InputError(
                f"parameters: the dataset already has something called {name}. Rename that parameter."
            )
        owners[name.lower()] = "a parameter"
    users = config.users_measures
    if sum(len(measure.per_batch) for measure in users) > MAX_QUANTITIES:
        raise InputError(f"measure: the limit is {MAX_QUANTITIES} quantities in a store. Return fewer.")
    _refuse_clashing_elements(config)
    for measure in users:
        if measure.record.role == "measure_daughters" and (
            taken := {*measure.record.quantities} & {*DERIVED_COLUMNS}
        ):
            raise InputError(
                f"{measure.record.name}: the table of daughters already has a column {min(taken)}. Rename it."
            )
        for variable in (*measure.per_batch, *measure.summary, *measure.bins, measure.checksum):
            if owner := owners.get(variable.name.lower()):
                raise InputError(
                    f"{measure.record.name} would make a variable {variable.name}, a name that {owner} uses. "
                    "Rename the function, or the key of its dict. If the other is an earlier form of the "
                    f"same measure, keep its name and run with {as_options(recompute='NAME')}."
                )
            owners[variable.name.lower()] = measure.record.name


def _refuse_clashing_elements(config: Config) -> None:
    """In the table of daughters, the elements of an array p are the columns p_0, p_1 and so on."""
    records = [each for each in config.functions if each.role == "measure_daughters"]
    headings = Counter(str(name) for record in records for name in record.value_names)
    for record in records:
        for name in record.value_names:
            if isinstance(name, Element) and headings[str(name)] > 1:
                raise InputError(
                    f"{record.name}: the table of daughters would have two columns {name}. Rename one."
                )


def with_measures_to_recompute(config: Config, names: str | Iterable[str]) -> Config:
    """A measure is named as in the config, or without its file. It is computed again in each of its roles."""
    own = [(name, role) for name, role in config.named_functions if role != "family"]
    keys = []
    for given in map(str, as_list(names)):
        found = [key_of(*each) for each in own if short_name(each[0]) == short_name(given)]
        if not found and given in _RECOMPUTABLE and given in config.measure:
            found = [BUILT_IN + given]
        if not found:
            names = {short_name(name) for name, _ in own} | {*config.measure}.intersection(_RECOMPUTABLE)
            known = ", ".join(sorted(names)) or "none"
            raise InputError(
                f"recompute: {given!r:.70} cannot be computed again with this config, which has {known}."
            )
        keys += found
    return config.model_copy(update={"recompute": tuple(keys)})
