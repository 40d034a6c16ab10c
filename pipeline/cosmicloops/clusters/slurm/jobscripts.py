"""Generating the scripts of the worker jobs and the driver job.

A profile's `setup` lines and `directives` are inserted as they are. Every other value is quoted.
"""

import hashlib
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from unittest import mock

import dask

from cosmicloops.clusters.base import OWN_CLUSTER_SETTINGS, PRIVATE_HTTP
from cosmicloops.clusters.slurm.logs import CODE_MISMATCH, SETUP_FAILED, log_directory
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.clusters.slurm.sbatch_options import words
from cosmicloops.support.errors import InputError
from cosmicloops.support.fingerprint import FINGERPRINT
from cosmicloops.support.paths import real_path

# Importing dask-jobqueue has two side effects, which these patches prevent. It installs a handler that makes
# Ctrl-C exit the program with status 0, and it writes a file in the user's Dask config directory.
with mock.patch("signal.signal"), mock.patch("dask.config.ensure_file"):
    from dask_jobqueue.slurm import SLURMJob

# The files of a worker's credentials. Each key, after "--tls-", is the option that gives Dask the file.
TLS_FILES = {"ca-file": "ca.pem", "cert": "worker.pem", "key": "worker.key"}
_DRIVER_MEGABYTES = 2048  # the default memory of the driver's job
_MAX_MARGIN_SECONDS = 300  # the most by which a worker's lifetime is shorter than its job's walltime


def job_name(role: str, store: Path) -> str:
    """Return the name of a store's jobs, for the role "driver" or "worker".

    The name is the same for every run on that store, so that a driver can find any jobs that were left behind
    by a driver that died.
    """
    digest = hashlib.sha256(bytes(real_path(store))).hexdigest()
    return f"cosmicloops-{role}-{digest[:10]}"


def worker_script(profile: Profile, store: Path, scheduler: str) -> str:
    """Return the script of a job whose workers connect to the scheduler at this address."""
    # Workers shut down shortly before SLURM would kill them at the walltime. They do so at staggered times,
    # and hand their tasks back to the Dask scheduler.
    margin = min(_MAX_MARGIN_SECONDS, profile.walltime / 4)
    options = ["--lifetime", f"{profile.walltime - margin:.1f}s", "--lifetime-stagger", f"{margin / 3:.1f}s"]
    options += ["--no-dashboard", "--dashboard-address", PRIVATE_HTTP]
    if profile.interface:
        options += ["--interface", profile.interface]
    if profile.tls:
        for option, name in TLS_FILES.items():
            options += [f"--tls-{option}", str(credentials_directory(store) / name)]
    python = shlex.quote(profile.python or sys.executable)
    # This command fails unless the job's Python has the same cosmicloops as the driver.
    code_check = f"{python} -m cosmicloops.support.fingerprint {shlex.quote(FINGERPRINT)}"
    mismatch_message = shlex.quote(f"{CODE_MISMATCH}, {FINGERPRINT}")
    prologue = [
        *_setup_lines(profile),
        f"{code_check} || {{ echo {mismatch_message} >&2; exit 1; }}",
        *_dask_variables(profile),
    ]
    # The profile replaces all the user's settings for dask-jobqueue, except for the scratch directory.
    scratch = dask.config.get("jobqueue.slurm.local-directory", None)
    jobqueue_defaults = dask.config.merge(*dask.config.defaults)["jobqueue"]
    with dask.config.set(jobqueue=jobqueue_defaults):
        job = SLURMJob(
            shlex.quote(scheduler),
            # The worker's name includes the restart count. After a job is requeued, its earlier worker on a
            # lost node may still be registered under the old name.
            name='"$SLURM_JOB_ID-${SLURM_RESTART_COUNT:-0}"',
            cores=profile.cores,
            processes=profile.processes,
            memory=f"{profile.memory or 0}MiB",  # To Dask, 0 means no limit.
            # The header that dask-jobqueue writes cannot have a memory of 0, so it gets a dummy value. That
            # header is replaced below.
            job_mem="unused",
            python=f"exec {python}",
            protocol="tls" if profile.tls else "tcp",
            death_timeout=profile.connect_timeout,
            local_directory=scratch,
            worker_extra_args=[shlex.quote(option) for option in options],
            job_script_prologue=prologue,
            shebang="#!/usr/bin/env bash",
        )
    job.job_header = _header(
        profile, "worker", store, cores=profile.cores, megabytes=profile.memory, walltime=profile.walltime
    )
    return job.job_script()


def driver_script(profile: Profile, store: Path, arguments: Sequence[str]) -> str:
    """Return the script of a job that runs cosmicloops with these arguments."""
    megabytes = profile.driver_memory
    # A profile with no `memory` may be for a site that forbids --mem, so then the driver asks for none.
    if not megabytes and profile.memory:
        megabytes = _DRIVER_MEGABYTES
    walltime = profile.driver_walltime or profile.walltime
    header = _header(profile, "driver", store, cores=1, megabytes=megabytes, walltime=walltime)
    command = shlex.join([profile.python or sys.executable, "-m", "cosmicloops", *arguments])
    return "\n".join(["#!/usr/bin/env bash", "", header, "", *_setup_lines(profile), f"exec {command}", ""])


def credentials_directory(store: Path) -> Path:
    return log_directory(store) / "tls"


def _header(
    profile: Profile, role: str, store: Path, cores: int, megabytes: int | None, walltime: int
) -> str:
    """Return the #SBATCH lines of a job. `megabytes` is its memory, and `walltime` is in seconds.

    The header of dask-jobqueue is not used, as it quotes nothing and rounds memory up to whole gigabytes.
    """
    minutes, seconds = divmod(walltime, 60)
    logs = str(log_directory(store))
    if "\\" in logs or not logs.isprintable():
        raise InputError(
            f"SLURM cannot log to {logs!r}. Give a store path with no backslash or control character."
        )
    if any(word.startswith("--mem-p") for word in words(profile.directives)):
        # The user has given --mem-per-cpu or --mem-per-gpu, and sbatch does not take --mem with either.
        megabytes = None
    options = {
        "job-name": job_name(role, store),
        # SLURM replaces %j with the job's id, and %% with a plain %.
        "output": f"{logs.replace('%', '%%')}/{role}-%j.log",
        "open-mode": "append",  # A requeued job keeps its log.
        "partition": profile.partition,
        "account": profile.account,
        "ntasks": 1,
        "cpus-per-task": cores,
        "mem": f"{megabytes}M" if megabytes else None,
        "time": f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}",
    }
    lines = [f"--{name}={_directive_text(str(value))}" for name, value in options.items() if value]
    return "\n".join(f"#SBATCH {line}" for line in (*lines, *profile.directives))


def _directive_text(value: str) -> str:
    """Quote a value for an #SBATCH line, if it needs quotes.

    Unlike a shell, sbatch expands nothing. It does split at spaces, and gives a meaning to quotes,
    backslashes and #.
    """
    if re.fullmatch(r"[\w.,:%@+-]+", value):
        return value
    escaped = re.sub(r'["\\]', r"\\\g<0>", value)  # Put a backslash before each quote and backslash.
    return f'"{escaped}"'


def _dask_variables(profile: Profile) -> list[str]:
    """Return shell lines that export our Dask settings, and so override any config files on a node."""
    settings = OWN_CLUSTER_SETTINGS | {"distributed.comm.require-encryption": profile.tls}
    lines = []
    for key, value in settings.items():
        if not key.startswith("distributed.scheduler."):
            name = key.upper().replace(".", "__").replace("-", "_")
            lines.append(f"export DASK_{name}={shlex.quote(str(value))}")
    return lines


def _setup_lines(profile: Profile) -> list[str]:
    """Return the shell lines that enter the working directory and run the profile's `setup` lines.

    An ERR trap stops the job if a `setup` line fails. `set -e` is not used, because it would also stop the
    job for a failed command inside any script that a `setup` line sources.
    """
    lines = [f"cd {shlex.quote(str(Path.cwd()))}"]
    if profile.setup:
        # BASH_SOURCE has more than one entry inside a sourced script, and there the trap does nothing.
        trap = f'[ ${{#BASH_SOURCE[@]}} -gt 1 ] || {{ echo "{SETUP_FAILED}: $BASH_COMMAND" >&2; exit 1; }}'
        lines += [f"trap {shlex.quote(trap)} ERR", *profile.setup, "trap - ERR"]
    # Without PYTHONSAFEPATH, a file such as signal.py in the working directory would shadow a library module.
    return [*lines, "export PYTHONSAFEPATH=1"]
