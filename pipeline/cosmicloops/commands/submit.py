"""The public function `submit`, which runs a whole sweep, including its driver, in SLURM jobs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cosmicloops.clusters.children import closing_children
from cosmicloops.clusters.slurm.driverjob import submit_driver
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.store.lock import refuse_if_locked
from cosmicloops.study.config_reading import read_config
from cosmicloops.support.paths import PathLike
from cosmicloops.support.settings import Source, as_list, config_text, docstring_with_keys
from cosmicloops.sweep.points import approved_points, is_finished
from cosmicloops.sweep.remaining_work import store_path
from cosmicloops.usercode.checks.approval import with_measures_to_recompute


@dataclass(frozen=True, repr=False)
class Submission:
    """The job that `submit` has queued. Printing it gives the output of ``cosmicloops submit``.

    Attributes
    ----------
    store : pathlib.Path
        The store that the job will write.
    job_id : str or None
        SLURM's id for the job. It is None if the store already held the sweep, so that no job was needed.
    log : pathlib.Path or None
        The job's log, or None if there is no job.

    Examples
    --------
    >>> job = cl.submit("quick", "mine.zarr", cluster="slurm.yaml")
    >>> job.store.name, job.job_id.isdigit()
    ('mine.zarr', True)
    """

    store: Path
    job_id: str | None
    log: Path | None

    def __repr__(self) -> str:
        if self.job_id is None:
            return f"{self.store} already holds this sweep; nothing was submitted."
        return f"Submitted job {self.job_id}\nLog: {self.log}\nStore: {self.store}"


def submit(
    config: Source,
    store: PathLike | None = None,
    *,
    cluster: Source,
    accept_changed_code: bool = False,
    recompute: str | Sequence[str] = (),
) -> Submission:
    """Run a whole sweep inside SLURM, so that you can log out.

    This submits a one-core job and returns at once. That job starts the workers and writes the store and
    the report. Follow it with `status`.

    Parameters
    ----------
    config : str, path or dict
        A YAML file, the name of a shipped config such as "paper", or a dict. `run` lists the keys.
    store : str or path, optional
        The Zarr store. By default it is the config's name with .zarr, or sweep.zarr for a dict.
    cluster : str, path or dict
        A profile that describes the worker jobs, as a YAML file or a dict. The notes list its keys.
    accept_changed_code : bool, default False
        Set this to say that a function of yours has changed in a way that alters no stored result.
    recompute : str or list of str, optional
        The names of measures whose stored values are to be discarded and computed again. They may be your
        own, or built-in ones other than those of cascades. Recomputing also adds any columns that the
        store lacks because an older version wrote it.

    Returns
    -------
    Submission
        The id of the job, and the paths of its log and its store.

    Notes
    -----
    A profile has these keys, with their defaults in brackets.

    {keys}

    Examples
    --------
    >>> cl.submit("quick", cluster="slurm.yaml")  # doctest: +ELLIPSIS
    Submitted job ...
    """
    settings = with_measures_to_recompute(read_config(config), recompute)
    profile = Profile.read(cluster)
    path = store_path(config, store)
    with closing_children():
        points = approved_points(path, settings, accept_changed_code=accept_changed_code)
        states = [each.remaining_work() for each in points.stores]
        if is_finished(path, points, states):
            return Submission(path, job_id=None, log=None)
    refuse_if_locked(path)  # Raise an error if another process is writing this store.
    files = {"config.yaml": config_text(settings.model_dump(mode="json"))}
    if settings.code:  # The config names functions of the user's.
        files["code.json"] = settings.code.text

    def command(copies: list[str]) -> list[str]:
        """Return the job's arguments, given the paths at which the `files` have been saved."""
        config_copy, *code_copies = copies  # There is at most one copy of the code.
        options = [f"--code={copy}" for copy in code_copies]
        if accept_changed_code:
            options.append("--accept-changed-code")
        options += [f"--recompute={name}" for name in as_list(recompute)]
        return ["run", config_copy, "--store", str(path), *options]

    submitted = submit_driver(profile, path, files, command)
    return Submission(path, job_id=submitted.job, log=submitted.log)


submit.__doc__ = docstring_with_keys(submit.__doc__, Profile)
