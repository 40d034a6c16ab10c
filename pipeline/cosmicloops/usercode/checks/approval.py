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
# These limit the number of stored loops that are computed again at each harmonic.
_FEWEST_LOOPS = 4
_MOST_LOOPS = 200
# All the harmonics share this time. After that, a costly function is tried on only the fewest loops.
_SECONDS = 10
# The daughters' list and the cascades are left out, as other measures are laid out by them.
_RECOMPUTABLE = [name for name in names_offered() if name not in ("daughters", "fragments", "joins")]

# Each harmonic is paired with some of its blocks, which are keyed by their first batch.
Blocks = Iterable[tuple[int, dict[int, Arrays]]]
# Some stored loops are listed for each harmonic at which the store has any of a function's results.
Samples = dict[int, list[StoredLoop]]


def with_approved_code(
    config: Config, held: Config | None, blocks_of: Callable[[str], Blocks], *, accept_changed_code: bool
) -> Config:
    """Return the config with a record of each of the user's functions, which agrees with the store.

    `held` is the store's config, if there is a store. `blocks_of` is given the name of a measure's checksum,
    and returns some stored blocks in which that measure is done.
    """
    records = []
    for name, role in config.named_functions:  # The family is first, so no measure is blamed for its faults.
        stored = held.record(key_of(name, role)) if held else None
        old = None
        if held and stored:
            samples = _samples(held, stored, blocks_of)
            if samples:  # Otherwise the stored function has saved nothing, and any other may replace it.
                old = _confirmed(config, name, role, held, samples, accept_changed_code)
        record, warning = apart(_tried, config, name, role, old, suspect=name)
        if warning:
            warnings.warn(warning, CosmicLoopsWarning, stacklevel=3)
        if config.code.was_given(name):
            _compare_with_this_process(config, record)
        records.append(record)
    records.sort(key=lambda each: each.key)
    config = config.model_copy(update={"functions": tuple(records)})
    refuse_clashes(config.joined(held) if held else config)
    return config


def _samples(config: Config, record: FunctionRecord, blocks_of: Callable[[str], Blocks]) -> Samples:
    """Return stored loops that have a function's results."""
    samples: Samples = {}
    checksum = f"{record.key or 'verdict'}_checksum"  # A family's key is empty, and its results are verdicts.
    names = compared_variables(_with_only(config, record))
    for harmonic, found in blocks_of(checksum):
        lists = []
        for start, block in found.items():
            arrays = comparable(config, block)
            is_done = np.atleast_2d(arrays[checksum]).any(axis=0)  # by batch, at any cutoff
            done = np.flatnonzero(is_done)
            numbers = (start + done[:, None]) * config.batch_size + np.arange(config.batch_size)
            kept = {}
            for name in names:
                batch_axis = -1 if name.endswith("_checksum") else -2
                kept[name] = arrays[name].take(done, batch_axis)
            for measure in _with_only(config, record).users_measures:
                if measure.per_batch[0].is_list:
                    totals = totals_by_loop(measure, arrays, config.batch_size) | {checksum: arrays[checksum]}
                    kept |= {name: values[:, done] for name, values in totals.items()}
            lists.append(stored_loops(kept, numbers, _MOST_LOOPS // len(found)))
        if lists:
            samples[harmonic] = in_turn(lists)
    return samples


def _with_only(config: Config, record: FunctionRecord) -> Config:
    """Return the config with this record as its only function, and with that function not dormant."""
    active = record.model_copy(update={"is_dormant": False})
    return config.model_copy(update={"functions": (active,)})


def _confirmed(
    config: Config, name: str, role: Role, held: Config, samples: Samples, is_accepted: bool
) -> FunctionRecord:
    """Check that a function still gives the stored results, and return its record, brought up to date.

    A function whose code has changed is refused even then, unless the user has accepted the change.
    """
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
    update: dict[str, object] = {"versions": versions, "is_accepted": is_accepted}
    if not is_same_code:
        update["source"] = description.source
    return record.model_copy(update=update)


def _described_and_compared(
    config: Config, record: FunctionRecord, samples: Samples
) -> tuple[Description, str]:
    """Return a function's description, and where it first differs from the store. A child runs this."""
    description = config.code.description(record.name)
    return description, _first_difference(config, record, samples)


def _first_difference(config: Config, record: FunctionRecord, samples: Samples) -> str:
    """Return the `difference` for as many of the probes and the stored loops as there is time for."""
    seconds = config.patience * _SECONDS / (2 * len(samples))
    probes = ((n, number) for n in samples for number in while_cheap(range(PROBES), least=2, seconds=seconds))
    loops = (
        (n, loop) for n in samples for loop in while_cheap(samples[n], least=_FEWEST_LOOPS, seconds=seconds)
    )
    return difference(config, record, witness_seed=config.seed, probes=probes, loops=loops)


def _tried(config: Config, name: str, role: Role, old: FunctionRecord | None) -> tuple[FunctionRecord, str]:
    """Try a function, and return its record and any warning about it.

    The record has probes at every harmonic of the config.
    """
    record = old or first_record(config, name, role)
    untried = sorted({*config.harmonics} - record.probes.keys())
    probes = record.probes | try_at(config, record, untried)
    warning = check_variety(config) if role == "family" else ""
    return record.model_copy(update={"probes": dict(sorted(probes.items()))}), warning


def _compare_with_this_process(config: Config, record: FunctionRecord) -> None:
    """Refuse a function that gives other values in this process than it gave in a child.

    The user means the function as it is here, and its pickle may not carry all that it depends on.
    """
    if difference(config, record, witness_seed=config.seed, probes=[(n, 0) for n in config.harmonics]):
        raise UnfitSetting(
            f"{record.name} gives other values on a worker than here. Check that it uses no setting of a "
            "module that it imports inside its own body. If it calls a numba function with cache=True, that "
            "cache may be out of date: delete __pycache__, and start Python again."
        )


def refuse_clashes(config: Config) -> None:
    """Refuse parameters and measures of the user's whose names would clash in the dataset.

    Upper and lower case count as the same, as they do on some file systems.
    """
    # A user's program may already use the names of a built-in measure that a later release added. So those
    # names are reserved only in a sweep that asks for that measure.
    reserved = (*FIRST_MEASURES, *config.measure)
    # A column that a later release added is not reserved either, and gives way to a name of the user's.
    plain = config.model_copy(update={"measure": reserved, "functions": (), "columns": RELEASED_COLUMNS})
    ours = DatasetLayout(plain, [], 0)
    our_names = [each.name.lower() for each in ours.variables]
    owners = dict.fromkeys([*our_names, *_ALSO_TAKEN], "cosmicloops")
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
        taken = {*measure.record.quantities} & {*DERIVED_COLUMNS}
        if measure.record.role == "measure_daughters" and taken:
            raise InputError(
                f"{measure.record.name}: the table of daughters already has a column {min(taken)}. Rename it."
            )
        for variable in (*measure.per_batch, *measure.summary, *measure.bins, measure.checksum):
            owner = owners.get(variable.name.lower())
            if owner:
                raise InputError(
                    f"{measure.record.name} would make a variable {variable.name}, a name that {owner} uses. "
                    "Rename the function, or the key of its dict. If the other is an earlier form of the "
                    f"same measure, keep its name and run with {as_options(recompute='NAME')}."
                )
            owners[variable.name.lower()] = measure.record.name


def _refuse_clashing_elements(config: Config) -> None:
    """Refuse an array whose elements would repeat a heading in the table of daughters.

    In that table, the elements of an array p are the columns p_0, p_1 and so on.
    """
    records = [each for each in config.functions if each.role == "measure_daughters"]
    headings = Counter(str(name) for record in records for name in record.value_names)
    for record in records:
        for name in record.value_names:
            if isinstance(name, Element) and headings[str(name)] > 1:
                raise InputError(
                    f"{record.name}: the table of daughters would have two columns {name}. Rename one."
                )


def with_measures_to_recompute(config: Config, names: str | Iterable[str]) -> Config:
    """Return the config with these measures marked to be computed again.

    A measure may be named as in the config, or without its file. It is computed again in each of its roles.
    """
    own = [(name, role) for name, role in config.named_functions if role != "family"]
    keys = []
    for given in map(str, as_list(names)):
        found = [key_of(name, role) for name, role in own if short_name(name) == short_name(given)]
        if not found and given in _RECOMPUTABLE and given in config.measure:
            found = [BUILT_IN + given]
        if not found:
            users = {short_name(name) for name, _ in own}
            built_in = {*config.measure}.intersection(_RECOMPUTABLE)
            known = ", ".join(sorted(users | built_in)) or "none"
            raise InputError(
                f"recompute: {given!r:.70} cannot be computed again with this config, which has {known}."
            )
        keys += found
    return config.model_copy(update={"recompute": tuple(keys)})
