"""
From a laptop to SLURM
======================

A loop depends only on the seed and on its own number, so a sweep gives the same results wherever it runs. You
can therefore start small on a laptop, and let a cluster finish the same store. This tutorial does that.

It needs no cluster until its last step. To take that step too, run it on a login node, and give it the path
of your profile::

    python 4_from_a_laptop_to_slurm.py slurm.yaml

Start on your laptop
--------------------

By default a sweep uses every core of the machine. ``workers`` leaves some of them free.
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
from distributed import Client

import cosmicloops as cl

config = {
    "seed": 7,
    "harmonics": [11, 21, 31, 41, 51],
    "cutoffs": [0.126],
    "batches": 10,
}
small = cl.run(config, "growing.zarr", workers=1)
print(cl.status("growing.zarr"))

# %%
# Grow the same store
# -------------------
#
# A thousand loops are too few to find many stable ones at N = 51. Ask for more batches, and only the new ones
# are computed. A sweep that was stopped or killed goes on in the same way.
#
# This time the work goes to a Dask client. Ours is on this machine, but it could be any Dask cluster that has
# the package installed.

here = "127.0.0.1"
with Client(
    processes=False, protocol="tcp", host=here, dashboard_address=f"{here}:0"
) as client:
    larger = cl.run(config | {"batches": 400}, "growing.zarr", client=client)

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for shift, ds in [(-0.4, small), (0.4, larger)]:
    data = ds.sel(cutoff=0.126)
    bars = [data.p_stable - data.p_stable_low, data.p_stable_high - data.p_stable]
    label = f"{data.n_loops[0].item():,} loops at each N"
    ax.errorbar(data.harmonic + shift, data.p_stable, bars, fmt="o", label=label)
ax.set(
    xlabel="highest harmonic N",
    ylabel="chance of being stable (95% intervals)",
    yscale="log",
)
ax.legend()

# %%
# Ask what a large sweep would cost
# ---------------------------------
#
# A *dry run* times a few loops and changes nothing. A billion loops at each N is a job for a cluster.

huge = config | {"batches": 10_000_000}
print(cl.dry_run(huge, "growing.zarr"))

# %%
# Describe your cluster
# ---------------------
#
# On SLURM, one small process called the *driver* hands out batches and writes the store. The computing is
# done by *workers*, in jobs that the driver submits and replaces for you. A *profile* says what each of those
# jobs should ask for. Change the partition to one that ``sinfo`` lists at your site.

Path("example-profile.yaml").write_text("""
partition: compute
cores: 16
memory: 6GB
walltime: 12:00:00
jobs: 4
""")

# %%
# With a profile, the dry run also shows the script of a worker job. Compare it with your site's rules.

print(cl.dry_run(huge, "growing.zarr", cluster="example-profile.yaml"))

# %%
# Submit, and log out
# -------------------
#
# The package and the store must both be on a file system that the nodes share. Copy the store there if you
# began it elsewhere. ``submit`` then puts the driver in a job of its own, and returns at once. This step runs
# only if you gave the script a profile, and it asks for little so that it ends quickly.

if sys.argv[-1].endswith(".yaml"):
    print(cl.submit(config | {"batches": 500}, "growing.zarr", cluster=sys.argv[-1]))
    while (state := cl.status("growing.zarr")).job and "failed" not in state.job:
        time.sleep(10)
    print(state)
plt.show()

# %%
# You need not wait as this script does. From the shell, with the config in ``big.yaml``, the whole routine is
# three commands, and you can log out after the second:
#
# .. code-block:: sh
#
#    cosmicloops run big.yaml --cluster slurm.yaml --dry-run
#    cosmicloops submit big.yaml --cluster slurm.yaml
#    cosmicloops status big.zarr
#
# When the status is ``complete``, the report is in ``big-report``, and ``cl.load("big.zarr")`` gives the
# dataset. If a job fails, the status shows the end of its log. Mend the cause and submit again, and nothing
# that was finished is lost. :doc:`/how-to/clusters` has the details.
