import time

from cosmicloops.physics.crossings import batch_verdicts
from cosmicloops.study.config_reading import read_config


def config(harmonic, **keys):
    return read_config({"seed": 7, "harmonics": harmonic, "cutoffs": 0.126, "batches": 1, **keys})


def cpu_seconds(function, *arguments):
    began = time.thread_time()
    function(*arguments)
    return time.thread_time() - began


def grid_seconds():
    """The unit of many targets: a verdict by the paper's grid at N = 21."""
    loops = config(21).draw(21, 0, 100)
    batch_verdicts(config(21).draw(21, 0, 1), [0.126], "grid", 600)
    return cpu_seconds(batch_verdicts, loops, [0.126], "grid", 600) / 100


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def target(description, value, *, at_least=None, at_most=None):
    met = value >= at_least if at_most is None else value <= at_most
    goal = f"at least {at_least}" if at_most is None else f"at most {at_most}"
    print(f"{description}: {value:.3g} (target {goal}: {'met' if met else 'MISSED'})", flush=True)
