"""Running a sweep from a SLURM job."""

from dataclasses import dataclass
from pathlib import Path

import yaml

from cosmicloops.clusters.slurm.driverjob import submit_driver
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.store.lock import refuse_if_driven
from cosmicloops.study.config_reading import read_config
from cosmicloops.support.paths import PathLike
from cosmicloops.support.yaml_settings import Source
from cosmicloops.sweep.remaining_work import remaining_work, store_path
from cosmicloops.sweep.user_code_precheck import with_approved_code
from cosmicloops.usercode.child_processes import closing_children


@dataclass(frozen=True, repr=False)
class Submission:
    """`job_id` and `log` are None if the store already held the sweep."""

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
    """Submit a SLURM job that runs the sweep on workers of the profile `cluster`, and return at once."""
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
