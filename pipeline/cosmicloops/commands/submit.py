"""Running a sweep from a SLURM job."""

from dataclasses import dataclass
from pathlib import Path

import yaml

from cosmicloops.clusters.slurm.driverjob import submit_driver
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.store.lock import refuse_if_driven
from cosmicloops.study.config_reading import read_config
from cosmicloops.support.key_reference import docstring_with_keys
from cosmicloops.support.paths import PathLike
from cosmicloops.support.yaml_settings import Source
from cosmicloops.sweep.remaining_work import remaining_work, store_path
from cosmicloops.sweep.user_code_precheck import with_approved_code
from cosmicloops.usercode.child_processes import closing_children


@dataclass(frozen=True, repr=False)
class Submission:
    """What `submit` has submitted. It prints as the command ``cosmicloops submit`` does.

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
    config: Source, store: PathLike | None = None, *, cluster: Source, accept_changed_code: bool = False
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
    settings, profile = read_config(config), Profile.read(cluster)
    path = store_path(config, store)
    with closing_children():
        approved = with_approved_code(path, settings, accept_changed_code=accept_changed_code)
        if remaining_work(path, approved).is_finished:
            return Submission(path, None, None)
    refuse_if_driven(path)
    files = {"config.yaml": yaml.safe_dump(settings.model_dump(mode="json"))}
    if settings.code:
        files["code.json"] = settings.code.text

    def command(copies: list[str]) -> list[str]:
        options = [f"--code={copy}" for copy in copies[1:]]
        if accept_changed_code:
            options.append("--accept-changed-code")
        return ["run", copies[0], "--store", str(path), *options]

    submitted = submit_driver(profile, path, files, command)
    return Submission(path, submitted.job, submitted.log)


submit.__doc__ = docstring_with_keys(submit.__doc__, Profile)
