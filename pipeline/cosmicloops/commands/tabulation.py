"""The public function `tabulate`, which measures any collection of loops and returns a table."""

import json
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from cosmicloops.clusters.children import closing_children
from cosmicloops.commands.cluster import ClusterOptions
from cosmicloops.loops.interface import USUAL_CUTOFF, AnyLoop
from cosmicloops.physics.cascade.rule import CascadeRule
from cosmicloops.physics.limits import check_cutoff
from cosmicloops.runner.driver import Driver
from cosmicloops.study.config_reading import replace_functions_with_names, with_code
from cosmicloops.support.errors import CosmicLoopsWarning, InputError
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.support.number_checks import finite_number, true_or_false
from cosmicloops.support.paths import PathLike
from cosmicloops.support.progress import Progress
from cosmicloops.support.settings import Source
from cosmicloops.support.signals import StopRequest
from cosmicloops.tables.job import TableJob
from cosmicloops.tables.output import Journal, checked_output, files_written_for, journal_of, write_csv
from cosmicloops.tables.rows import Row, RowKind, RowMaker, TableSettings
from cosmicloops.tables.sources import gather_sources
from cosmicloops.tables.worker import Parcel, describe_table, rows_without_lives
from cosmicloops.usercode.calling import call_isolated

# If there is no output file, any SLURM jobs and their logs are named after this path.
_DEFAULT_NAME = Path("table")


def tabulate(
    sources: AnyLoop | PathLike | Iterable[AnyLoop | PathLike] | Mapping[Any, AnyLoop | PathLike],
    *,
    measure: Any = (),
    cutoff: float = USUAL_CUTOFF,
    rejoin: bool = False,
    evaporation_segments: int | None = None,
    rows: RowKind = "loops",
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: PathLike | None = None,
    cluster: Source | None = None,
    client: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Measure any collection of loops, in parallel, and give a table with a row for each.

    If a file cannot be read, its row gives the cause, and the other loops are still measured. Give at most
    one of `workers`, `scheduler`, `cluster` and `client`.

    Parameters
    ----------
    sources : AnyLoop, str, path, iterable or dict
        Loops of any kinds, loop files, and folders, whose subfolders are read too. A dict gives them names.
    measure : list or dict, optional
        Built-in measures and functions of your own, as for a sweep. Γ is found whatever the verdict.
    cutoff : float, default 0.126
        A crossing is ignored if it would chop off a piece shorter than this. It is in units of σ, in which a
        first loop has length 2π whatever its physical size.
    rejoin : bool, default False
        Whether daughters that meet become one loop, as for `fragment`. A row for a loop then has the
        measures ``fragments`` and ``joins``.
    evaporation_segments : int, optional
        The number of segments in each half of a loop, for the measure ``evaporation``. The default is 200.
    rows : {"loops", "daughters", "cusps"}, default "loops"
        What each row is for. With "daughters", each final daughter is measured in place of its parent. With
        "cusps", each cusp has the columns that `cusps` describes, beside those of its loop.
    out : str or path, optional
        A CSV file to write. If you give one, an interrupted run can be resumed from its finished rows.
    workers : int, optional
        The number of cores of this machine to use. By default all are used.
    scheduler : str or path, optional
        The address or the scheduler file of a Dask cluster that is already running.
    cluster : str, path or dict, optional
        A profile that describes the SLURM jobs to run on. `submit` lists its keys.
    client : distributed.Client, optional
        Your own Dask client. Its cluster is left running.
    progress : bool, default True
        Whether to show progress on standard error.

    Returns
    -------
    pandas.DataFrame
        The rows, in the order of the sources. Lengths and times are in the unit that each loop came in.

        - ``source`` is the loop's path or name.
        - ``length`` and ``rest_length`` are its energy and its rest mass, over the tension.
        - ``velocity_x``, ``velocity_y``, ``velocity_z`` and ``speed`` are in units of c.
        - ``verdict`` is "stable", "intersecting" or "undecided".
        - Each measure adds the numbers that it has for each loop of a sweep. An array of your own has a
          column for each element, as in ``size_0``.
        - A daughter also has the columns that `daughters` describes, except for its place in a sweep.
        - ``note`` says why a verdict or a cascade is undecided, or why Γ or a life needs care.
        - ``error`` says why a row lacks some values, and is empty (NA) for a complete row.

    Examples
    --------
    >>> table = cl.tabulate({"plain": cl.turok_loop(0.3, 2.0)}, measure=["cusps"])
    >>> table[["source", "verdict", "n_cusps"]]
      source verdict  n_cusps
    0  plain  stable        2
    """
    cluster_options = ClusterOptions(workers, scheduler, cluster, client)
    display = Progress(shown=progress)
    if rows not in get_args(RowKind):
        raise InputError(f"rows is {rows!r:.70}; give one of {', '.join(get_args(RowKind))}.")
    rule = CascadeRule(rejoin=true_or_false("rejoin", rejoin))
    config = _settings_for(measure, cutoff, rule, evaporation_segments)
    path = None if out is None else checked_output(out)
    # A folder of loops may also hold this command's own output, which must not be read as loops.
    own_files = files_written_for(path or _DEFAULT_NAME)
    loop_sources = gather_sources(sources, own_files)
    # The journal is a file of the finished rows, from which an interrupted run resumes.
    journal = Journal(journal_of(path) if path else None)
    columns = RowMaker(config, rows).columns
    with closing_children():
        digests = call_isolated(_digests, config)
        # Rows from the journal are reused only if the package, the settings and the user's code are
        # unchanged.
        signature = json.dumps([FINGERPRINT, config.model_dump(mode="json"), rows, digests])
        work = describe_table(config, rows)  # the settings and the user's code, as JSON for the workers
        job = TableJob(loop_sources, work, signature, journal)
        if config.code:  # Some of the measures are functions of the user's.
            recompute = partial(call_isolated, _recompute_rows, config, work)
            job.check_finished_rows(recompute, columns)
        if job.rows:
            display.say(f"Going on from the {len(job.rows):,} loops that are finished.")
        if not job.is_finished:
            with (
                StopRequest() as stop,
                cluster_options.start(path or _DEFAULT_NAME.absolute(), display.say) as running_cluster,
            ):
                Driver(job, running_cluster).run(stop, display)
    records = [
        {"source": source.name} | row
        for index, source in enumerate(loop_sources)
        for row in job.rows.pop(index)
    ]
    table = _table_of(records, columns)
    if path:
        names_that_are_paths = {source.name for source in loop_sources if source.file_name}
        write_csv(table, names_that_are_paths, path)
        journal.remove()
    failed = table[table.error.notna()]
    if len(failed):
        first = failed.iloc[0]
        message = (
            f"{len(failed):,} of the {len(table):,} rows have an error. The first is for "
            f"{first.source}: {first.error}"
        )
        warnings.warn(message, CosmicLoopsWarning, stacklevel=2)
    return table


def _settings_for(
    measure: Any, cutoff: float, rule: CascadeRule, evaporation_segments: int | None
) -> TableSettings:
    """Validate the arguments, and return them as settings that include the code of the user's functions."""
    keys = {
        "measure": measure or [],
        "cutoff": check_cutoff(finite_number("cutoff", cutoff)),
        "rule": rule,
        "evaporation_segments": evaporation_segments,
    }
    try:
        keys, functions = replace_functions_with_names(keys)
    except InputError as error:
        # The message is worded for a sweep's config, but the user gave these settings as arguments.
        raise InputError(str(error).removeprefix("config: ")) from None
    return with_code(TableSettings.read(keys, name=""), functions)


def _digests(config: TableSettings) -> list[str]:
    """Return a digest of the code of each of the user's functions.

    This imports the functions, so a function that cannot be found raises an error before any work starts.
    """
    return [config.code.description(name).digest for name, _ in config.named_functions]


def _recompute_rows(config: TableSettings, work: str, parcels: list[Parcel]) -> list[list[Row]]:
    """Recompute some finished rows, to check that the user's functions still give the same values.

    Each parcel is one loop, packed to be sent to another process. Evaporation is skipped. `config` is unused,
    but `call_isolated` always passes it as the first argument.
    """
    return rows_without_lives(work, parcels)


def _table_of(records: list[Row], columns: list[str]) -> pd.DataFrame:
    """Return the rows as a table, with `note` and `error` last.

    Counts and flags get pandas' nullable types, so that they do not become floats where a row has a gap.
    """
    # Keep one value from each column, to find the column's type.
    examples = {name: value for record in records for name, value in record.items()}
    last = ["note", "error"]
    names = [name for name in dict.fromkeys([*columns, *examples]) if name not in last]
    table = pd.DataFrame(records, columns=[*names, *last])
    nullable = {bool: "boolean", int: "Int64"}
    dtypes = {name: nullable[type(value)] for name, value in examples.items() if type(value) in nullable}
    return table.astype(dtypes)
