"""How a sweep's variables are cut into chunks."""

from cosmicloops.study.config import Config
from cosmicloops.study.contents import DONE, Contents
from cosmicloops.study.variables import Variable

# Ten million loops make about twenty chunks of each variable, each quick to rewrite.
_LOOPS_PER_BLOCK = 500_000
_PARENTS_PER_BLOCK = 5_000  # where each has a list of daughters
_MOST_BATCHES_PER_BLOCK = 10_000
_BATCH_NUMBERS_PER_CHUNK = 2**18


class Schema(Contents):
    """A block is the run of batches of one harmonic that share a chunk."""

    @property
    def block_size(self) -> int:
        return batches_per_block(self.config)

    def chunks(self, variable: Variable) -> tuple[int, ...]:
        if variable == DONE or variable in self.per_batch:
            limits = {"harmonic": 1, "batch": self.block_size}
        else:
            limits = {"batch": _BATCH_NUMBERS_PER_CHUNK}
        return tuple(min(self.sizes[dim], limits.get(dim, self.sizes[dim])) for dim in variable.dims)


def batches_per_block(config: Config) -> int:
    loops = _PARENTS_PER_BLOCK if "daughters" in config.measure else _LOOPS_PER_BLOCK
    return min(_MOST_BATCHES_PER_BLOCK, max(1, loops // config.batch_size))


def chunk_name(variable: Variable, row: int, block: int) -> str:
    """The path of a block's chunk inside the store."""
    indices = {"harmonic": row, "batch": block}
    return f"{variable.name}/" + ".".join(str(indices.get(dim, 0)) for dim in variable.dims)
