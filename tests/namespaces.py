"""Private namespaces, each given as the words that run a command inside it."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from helpers import ROOT

LOGIN_ADDRESS, NODE_ADDRESS = "10.77.0.1", "10.77.0.2"


@contextmanager
def _namespace(kind):
    """The id of a process that holds a new namespace until its input closes."""
    command = ["unshare", f"--{kind}", "sh", "-c", "echo ready; exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"ready\n"
        yield holder.pid


@contextmanager
def two_hosts():
    """A login host and a node, joined to each other and to nothing else."""
    with _namespace("net") as login_id, _namespace("net") as node_id:
        login, node = (["nsenter", f"--target={pid}", "--net"] for pid in (login_id, node_id))
        cable = f"ip link add wire type veth peer name wire netns {node_id}"
        subprocess.run([*login, *cable.split()], check=True)
        for host, own, other in ((login, LOGIN_ADDRESS, NODE_ADDRESS), (node, NODE_ADDRESS, LOGIN_ADDRESS)):
            steps = f"link set lo up\nlink set wire up\naddress add {own}/24 dev wire\n"
            steps += f"route add default via {other}\n"
            subprocess.run([*host, "ip", "-batch", "-"], input=steps, text=True, check=True)
        yield login, node


@contextmanager
def open_view(*folders):
    """A view of the files in which any user can reach Python, the package and these folders.

    A parent that is closed to others, such as /root, is covered by one that holds only those.
    """
    wanted = {Path(path).resolve() for path in (sys.base_prefix, sys.prefix, ROOT, *folders)}
    closed = {
        path: parent
        for path in sorted(wanted)
        if (parent := next((p for p in reversed(path.parents) if not p.stat().st_mode & 0o001), None))
    }
    with ExitStack() as stack:
        stage = stack.enter_context(tempfile.TemporaryDirectory(dir="/run"))
        inside = ["nsenter", f"--target={stack.enter_context(_namespace('mount'))}", "--mount"]

        def mount(*arguments):
            subprocess.run([*inside, "mount", "-o", "X-mount.mkdir", *arguments], check=True, umask=0o022)

        mount("-t", "tmpfs", "none", stage)
        for number, path in enumerate(closed):
            mount("--rbind", path, os.path.join(stage, str(number)))
        for parent in set(closed.values()):
            mount("-t", "tmpfs", "-o", "mode=755", "none", parent)
        for number, path in enumerate(closed):
            mount("--rbind", os.path.join(stage, str(number)), path)
        yield inside
