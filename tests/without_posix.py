"""The command, on a Python that has been made to look as much like Windows' as Linux allows.

Libraries choose their own code by `sys.platform`, so they keep their names. Only this package's modules see
an `os` and a `signal` without them. As `sitecustomize`, this reaches child processes too.
"""

import builtins
import os
import signal
import subprocess
import sys
import types

MISSING_MODULES = {"fcntl", "grp", "pty", "pwd", "resource", "termios"}
MISSING_NAMES = {
    os: """chown fork getgid geteuid getpgid getpgrp getuid killpg mkfifo nice pread sched_getaffinity setpgid
        setsid statvfs sync sysconf uname wait WNOHANG O_DIRECTORY O_NOFOLLOW O_NONBLOCK""",
    signal: "SIGALRM SIGCHLD SIGHUP SIGKILL SIGPIPE SIGQUIT SIGSTOP SIGTTOU SIGUSR1 alarm setitimer",
}
POSIX_OPTIONS = ("pass_fds", "preexec_fn", "process_group", "start_new_session")
BLOCKED_TRIES = 1  # of each renaming or removal in a store, as when a reader has the file open


def without(module, names):
    copy = types.ModuleType(module.__name__)
    vars(copy).update({name: value for name, value in vars(module).items() if name not in names.split()})
    return copy


class WindowsPopen(subprocess.Popen):
    def __init__(self, *arguments, **options):
        assert not options.keys() & POSIX_OPTIONS, options
        super().__init__(*arguments, **options)


STAND_INS = {module.__name__: without(module, names) for module, names in MISSING_NAMES.items()}
STAND_INS["subprocess"] = without(subprocess, "")
STAND_INS["subprocess"].Popen = WindowsPopen
usual_import = builtins.__import__


def windows_import(name, globals=None, *others, **options):
    if not (globals or {}).get("__name__", "").startswith("cosmicloops"):
        return usual_import(name, globals, *others, **options)
    if name in MISSING_MODULES:
        raise ModuleNotFoundError(name)
    return STAND_INS.get(name) or usual_import(name, globals, *others, **options)


tries = {}


def block(event, arguments):
    if event in ("os.rename", "os.remove") and ".zarr" in str(arguments[0]):
        target = str(arguments[1 if event == "os.rename" else 0])
        tries[target] = tries.get(target, 0) + 1
        if tries[target] <= BLOCKED_TRIES:
            raise PermissionError(13, "The file is being used by another process", target)


builtins.__import__ = windows_import
sys.addaudithook(block)
