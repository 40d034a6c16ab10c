"""A real one-node SLURM in a private directory, listening on loopback or in namespaces of its own."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from helpers import listening_hosts, wait_for
from namespaces import LOGIN_ADDRESS, NODE_ADDRESS, open_view

PROGRAMS = ("mungekey", "munged", "slurmctld", "slurmd", "sbatch", "ip", "unshare", "nsenter", "setpriv")
HOST = socket.gethostname().split(".")[0]
LINGER = "linger"  # while SLURM's folder holds this file, a job that ends stays in COMPLETING
_PARTITIONS = {
    "debug": "Default=YES",
    "short": "MaxTime=10",
    "secret": "Hidden=YES",
    "small": "MaxMemPerNode=100",
}


def why_unavailable():
    if not all(map(shutil.which, PROGRAMS)):
        return "SLURM is not installed (Debian: slurmctld slurmd slurm-client munge iproute2 util-linux)"
    if os.geteuid():
        return "only root can start SLURM"
    if not socket.gethostbyname(HOST).startswith("127."):
        return f"SLURM would not stay on loopback, as {HOST} does not resolve to it"
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        return "this machine allows no private namespaces"
    return None


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        first.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        return first.getsockname()[1], second.getsockname()[1]


def _settings(folder, on_loopback):
    controller_port, node_port = _free_ports()
    controller, node = ("127.0.0.1", "127.0.0.1") if on_loopback else (LOGIN_ADDRESS, NODE_ADDRESS)
    lines = {
        "ClusterName": "test",
        "SlurmctldHost": f"{HOST}({controller})",
        "SlurmctldPort": controller_port,
        "SlurmdPort": node_port,
        **({"CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny"} if on_loopback else {}),
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.sock,cred_expire=5",  # for which a requeued job must wait
        "StateSaveLocation": folder / "state",
        "SlurmdSpoolDir": folder / "spool",
        "SlurmctldPidFile": folder / "slurmctld.pid",
        "SlurmdPidFile": folder / "slurmd.pid",
        "Epilog": folder / "epilog",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "NodeName": f"{HOST} NodeAddr={node} CPUs=8 RealMemory=16000",
    }
    partitions = [f"PartitionName={name} Nodes=ALL {rule}\n" for name, rule in _PARTITIONS.items()]
    return "".join([*(f"{key}={value}\n" for key, value in lines.items()), *partitions])


@contextmanager
def running_slurm(set_variable, *, hosts=None, open_to_all=None):
    """Gives a folder that the node can see, and the words that enter its view of the files.

    With `open_to_all`, any user can reach those folders in that view, and Python too.
    """
    login, node = hosts or ([], [])
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        (folder / "state").mkdir()
        (folder / "spool").mkdir()
        (folder / "epilog").write_text(
            f"#!/bin/sh\nwhile [ -e {folder / LINGER} ]; do /bin/sleep 0.2; done\n"
        )
        (folder / "epilog").chmod(0o755)
        (folder / "slurm.conf").write_text(_settings(folder, on_loopback=not hosts))
        set_variable("SLURM_CONF", str(folder / "slurm.conf"))
        view = stack.enter_context(open_view(folder, *open_to_all)) if open_to_all else []

        def start(*command):
            daemon = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)
            return daemon

        subprocess.run(["mungekey", "-c", "-k", folder / "munge.key"], check=True)
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "log", "seed")]
        start("munged", "--foreground", f"--socket={folder}/munge.sock", *files)
        wait_for((folder / "munge.sock").exists, 20)
        daemons = [start(*login, "slurmctld", "-D", "-c"), start(*node, *view, "slurmd", "-D")]
        wait_for(lambda: "idle" in slurm(*login, "sinfo", "--noheader"), 60)
        if not hosts:
            assert all(host.startswith("127.") for daemon in daemons for host in listening_hosts(daemon.pid))
        yield folder, view
