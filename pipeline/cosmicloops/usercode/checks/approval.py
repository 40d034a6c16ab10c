"""Deciding whether the user's functions may write to a store.

Each function must run without error, must reproduce any results that it has already stored, and must not use
a name that clashes with another in the dataset. The file usercode/records.py describes the records that are
compared, and defines their *probes*.
"""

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
from cosmicloops.usercode.calling import call_isolated
from cosmicloops.usercode.checks.repeating import (
    StoredLoop,
    comparable,
    compared_variables,
    first_difference,
    interleave,
    stored_loops,
    totals_by_loop,
    within_time_budget,
)
from cosmicloops.usercode.checks.trial import PROBES, check_variety, new_record, try_at_harmonics
from cosmicloops.usercode.digest import Description
from cosmicloops.usercode.records import Element, FunctionRecord, Role, key_of, short_name
from cosmicloops.usercode.tracebacks import UnsuitableEnvironment

MAX_QUANTITIES = 64
_POOLING_COORDINATES = ("seed", "source_batch")  # added to a dataset when several stores are pooled
_MIN_PROBES = 2  # the least number of probes that are computed again at each harmonic
# These limit the number of stored loops that are computed again at each harmonic.
_MIN_LOOPS = 4
_MAX_LOOPS = 200
# The time budget for the checks at all the harmonics together. A function that is too slow for it is checked
# on only `_MIN_PROBES` probes and `_MIN_LOOPS` loops at each harmonic. The budget is scaled by
# `config.patience`, so that a scan's points share it.
_CHECK_SECONDS = 10
# The built-in measures that may be recomputed. The three exceptions describe the cascade, and the layout of
# other measures depends on them.
_RECOMPUTABLE = [name for name in names_offered() if name not in ("daughters", "fragments", "joins")]

# Pairs of a harmonic and some of its stored blocks. A block is a run of batches that the store keeps
# together, and its key here is the number of its first batch.
Blocks = Iterable[tuple[int, dict[int, Arrays]]]
# A sample of stored loops for each harmonic at which the store has results from one function.
Samples = dict[int, list[StoredLoop]]


def with_approved_code(
    config: Config,
    stored_config: Config | None,
    blocks_of: Callable[[str], Blocks],
    *,
    accept_changed_code: bool,
) -> Config:
    """Check each of the user's functions, and return the config with a record of each.

    Raise an error if a function fails, or disagrees with the store. `stored_config` is the store's config, or
    None if there is no store yet. `blocks_of` takes the name of a measure's checksum variable, and returns
    some stored blocks in which that measure has been computed.
    """
    records = []
    # The family is checked first, so that its faults are not blamed on a measure.
    for name, role in config.named_functions:
        stored_record = stored_config.record(key_of(name, role)) if stored_config else None
        confirmed = None
        if stored_config and stored_record:
            samples = _sample_stored_loops(stored_config, stored_record, blocks_of)
            # If there are no samples, the stored function has saved no results, so any other function may
            # replace it.
            if samples:
                confirmed = _confirm_against_store(
                    config, name, role, stored_config, samples, accept_changed_code
                )
        record, warning = call_isolated(_try_function, config, name, role, confirmed, suspect=name)
        if warning:
            warnings.warn(warning, CosmicLoopsWarning, stacklevel=3)
        if config.code.has_original_object(name):
            _compare_with_this_process(config, record)
        records.append(record)
    records.sort(key=lambda each: each.key)
    config = config.model_copy(update={"functions": tuple(records)})
    refuse_clashes(config.joined(stored_config) if stored_config else config)
    return config


def _sample_stored_loops(
    config: Config, record: FunctionRecord, blocks_of: Callable[[str], Blocks]
) -> Samples:
    """Return a sample of the stored loops for which a function has results, by harmonic."""
    samples: Samples = {}
    checksum = f"{record.key or 'verdict'}_checksum"  # A family's key is empty, and its results are verdicts.
    own_config = _with_only_function(config, record)
    names = compared_variables(own_config)
    for harmonic, blocks in blocks_of(checksum):
        loops_by_block = []
        for start, block in blocks.items():
            arrays = comparable(config, block)
            # Keep the batches that have values at any cutoff. A checksum of 0 means that there are none.
            is_done = np.atleast_2d(arrays[checksum]).any(axis=0)
            done = np.flatnonzero(is_done)
            loop_numbers = (start + done[:, None]) * config.batch_size + np.arange(config.batch_size)
            kept = {}
            for name in names:
                # The last axis of a checksum is the batch. The last two of a value are the batch and loop.
                batch_axis = -1 if name.endswith("_checksum") else -2
                kept[name] = arrays[name].take(done, axis=batch_axis)
            for measure in own_config.user_measures:
                is_of_daughters = measure.per_batch[0].is_list
                if is_of_daughters:
                    totals = totals_by_loop(measure, arrays, config.batch_size) | {checksum: arrays[checksum]}
                    kept |= {name: values[:, done] for name, values in totals.items()}  # by (cutoff, batch)
            loops_by_block.append(stored_loops(kept, loop_numbers, most=_MAX_LOOPS // len(blocks)))
        if loops_by_block:
            samples[harmonic] = interleave(loops_by_block)
    return samples


def _with_only_function(config: Config, record: FunctionRecord) -> Config:
    """Return the config with this record as its only function, marked as in use.

    The record may have been *dormant*, which means that the store's latest config left the function out.
    """
    active = record.model_copy(update={"is_dormant": False})
    return config.model_copy(update={"functions": (active,)})


def _confirm_against_store(
    config: Config, name: str, role: Role, stored_config: Config, samples: Samples, accept_changed_code: bool
) -> FunctionRecord:
    """Check that a function still gives the stored results, and return its updated record.

    A function whose code has changed is refused even if its results agree, unless `accept_changed_code` is
    true.
    """
    old = stored_config.record(key_of(name, role))
    assert old is not None
    alternative = (
        "use a new store"
        if role == "family"
        else f"measure it afresh with {as_options(recompute=short_name(name))}"
    )
    if role != old.role:
        raise InputError(f"The store has {old.key} under {old.role}. List it there, or {alternative}.")
    probes = {harmonic: each for harmonic, each in old.probes.items() if harmonic in samples}
    record = old.model_copy(update={"name": name, "is_dormant": False, "probes": probes})
    from_this_run = {"family": config.family, "code": config.code, "patience": config.patience}
    check_config = _with_only_function(stored_config, record).model_copy(update=from_this_run)
    description, where = call_isolated(_describe_and_compare, check_config, record, samples, suspect=name)
    is_same_code = old.is_version(description)
    if where:
        cause = "Its code has changed"
        if is_same_code:
            cause = "Data or a library that it uses has changed, or it has randomness of its own"
        raise InputError(
            f"{name} no longer gives what it gave this store {where}. {cause}. "
            f"Restore that, or {alternative}."
        )
    if not is_same_code and not accept_changed_code:
        raise InputError(
            f"The code of {name} has changed since it wrote to this store. If no stored result would differ, "
            f"run again with {as_options(accept_changed_code=True)}. "
            f"If any would, {alternative}."
        )
    versions = tuple(dict.fromkeys([*old.versions, description.digest]))  # The dict removes a duplicate.
    update: dict[str, object] = {"versions": versions, "is_accepted": accept_changed_code}
    if not is_same_code:
        update["source"] = description.source
    return record.model_copy(update=update)


def _describe_and_compare(
    config: Config, record: FunctionRecord, samples: Samples
) -> tuple[Description, str]:
    """Return a function's description, and a phrase saying where its results first differ from the store's.

    The phrase is "" if they all agree. This runs in a child process, as it calls the user's code.
    """
    description = config.code.description(record.name)
    return description, _first_difference(config, record, samples)


def _first_difference(config: Config, record: FunctionRecord, samples: Samples) -> str:
    """Call `first_difference` on as many of the probes and the stored loops as the time budget allows."""
    # Each harmonic has two equal shares of the budget, one for its probes and one for its stored loops.
    seconds = config.patience * _CHECK_SECONDS / (2 * len(samples))
    # These must be generators, so that each clock runs while `first_difference` works on the items.
    probes = (
        (harmonic, number)
        for harmonic in samples
        for number in within_time_budget(range(PROBES), least=_MIN_PROBES, seconds=seconds)
    )
    loops = (
        (harmonic, loop)
        for harmonic in samples
        for loop in within_time_budget(samples[harmonic], least=_MIN_LOOPS, seconds=seconds)
    )
    return first_difference(config, record, witness_seed=config.seed, probes=probes, loops=loops)


def _try_function(
    config: Config, name: str, role: Role, old: FunctionRecord | None
) -> tuple[FunctionRecord, str]:
    """Try a function, and return its record and a warning about it, which is "" if there is none.

    `old` is the function's existing record, if it has one. The returned record has probes at every harmonic
    of the config.
    """
    record = old or new_record(config, name, role)
    untried = sorted({*config.harmonics} - record.probes.keys())
    probes = record.probes | try_at_harmonics(config, record, untried)
    warning = check_variety(config) if role == "family" else ""
    return record.model_copy(update={"probes": dict(sorted(probes.items()))}), warning


def _compare_with_this_process(config: Config, record: FunctionRecord) -> None:
    """Refuse a function whose values in this process differ from those that it gave in a child process.

    The child ran an unpickled copy, which may lack some state that the user's original function depends on.
    """
    first_probes = [(harmonic, 0) for harmonic in config.harmonics]
    if first_difference(config, record, witness_seed=config.seed, probes=first_probes):
        raise UnsuitableEnvironment(
            f"{record.name} gives other values on a worker than here. Check that it uses no setting of a "
            "module that it imports inside its own body. If it calls a numba function with cache=True, that "
            "cache may be out of date: delete __pycache__, and start Python again."
        )


def refuse_clashes(config: Config) -> None:
    """Refuse user-defined parameters and measures whose names would clash in the dataset.

    Names are compared without regard to case, because some file systems ignore case.
    """
    # Only the names of the original built-in measures, `FIRST_MEASURES`, are always reserved. Existing user
    # code may already use the names of a measure that was added later, so those names are reserved only in a
    # sweep that asks for that measure.
    reserved = (*FIRST_MEASURES, *config.measure)
    # Columns added since `RELEASED_COLUMNS` are not reserved either. If the names clash, the user's variable
    # is kept in place of the built-in column.
    built_in_config = config.model_copy(
        update={"measure": reserved, "functions": (), "columns": RELEASED_COLUMNS}
    )
    built_in_layout = DatasetLayout(built_in_config, harmonics=[], batches=0)
    built_in_names = [each.name.lower() for each in built_in_layout.variables]
    # This maps each name that is in use to its owner, in the words of the error message below.
    owners = dict.fromkeys([*built_in_names, *_POOLING_COORDINATES], "cosmicloops")
    for name in {*config.axes, *config.parameters}:
        if name.lower() in owners:
            raise InputError(
                f"parameters: the dataset already has something called {name}. Rename that parameter."
            )
        owners[name.lower()] = "a parameter"
    user_measures = config.user_measures
    if sum(len(measure.per_batch) for measure in user_measures) > MAX_QUANTITIES:
        raise InputError(f"measure: the limit is {MAX_QUANTITIES} quantities in a store. Return fewer.")
    _refuse_clashing_elements(config)
    for measure in user_measures:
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
    """Return the config with the named measures marked to be recomputed.

    A user's measure may be named in full (mine:size) or without its module (size). If the config lists it
    under several keys, such as `measure` and `measure_daughters`, it is recomputed for all of them.
    """
    user_measures = [(name, role) for name, role in config.named_functions if role != "family"]
    keys = []
    for given in map(str, as_list(names)):
        matches = [
            key_of(name, role) for name, role in user_measures if short_name(name) == short_name(given)
        ]
        if not matches and given in _RECOMPUTABLE and given in config.measure:
            matches = [BUILT_IN + given]  # The prefix tells it apart from a user's function of that name.
        if not matches:
            user_names = {short_name(name) for name, _ in user_measures}
            built_in = {*config.measure}.intersection(_RECOMPUTABLE)
            known = ", ".join(sorted(user_names | built_in)) or "none"
            raise InputError(
                f"recompute: {given!r:.70} cannot be computed again with this config, which has {known}."
            )
        keys += matches
    return config.model_copy(update={"recompute": tuple(keys)})
