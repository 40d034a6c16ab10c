# A SLURM profile to copy and edit. docs/reference/profile.md explains every key.
partition: compute
# account: my-project
cores: 16             # for each job
memory: 6GB           # for each job; leave it out if the site forbids --mem
walltime: 12:00:00    # a job that reaches it is replaced
jobs: 4
# interface: ib0      # the network on which the nodes can reach the driver
setup: []             # shell lines that run first, such as: [module load python]
directives: []        # more options for sbatch, such as: [--qos=long]
