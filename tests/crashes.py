"""A driver that is killed at a chosen step. A fork server imports this, so that each starts at once."""

import itertools
import os
import signal
import sys

import cosmicloops as cl
from cosmicloops.study.config_reading import read_config
from helpers import compile_kernels

run = cl.run
compile_kernels(read_config("quick"))


def run_until_change(config, store, last):
    """Die just before the file system's `last` renaming, removal or new directory under the store."""
    changes = itertools.count()

    def hook(event, arguments):
        if (
            event in ("os.rename", "os.remove", "os.mkdir")
            and str(arguments[0]).startswith(store)
            and next(changes) == last
        ):
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)
    run(config, store, progress=False)
