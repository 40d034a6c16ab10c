"""The memory that a process needs, with some to spare. The benchmark `memory` measures it."""

CHILD_BYTES = 300 * 2**20  # for any built-in measure, once its kernels are compiled
COMPILER_BYTES = 600 * 2**20
ADVICE = "Allow 1GB for each worker process, plus 300MB for each of its cores if it has several."
