"""What a batch costs at each harmonic of each point, from samples at a few of them."""

import numpy as np

from cosmicloops.sweep.cost_estimate import Begun, loop_costs
from cosmicloops.sweep.remaining_work import RemainingWork
from cosmicloops.usercode.calling import apart

_SAMPLED_HARMONICS, _SAMPLED_IN_A_SCAN, _SAMPLED_POINTS = 6, 3, 8
_SECONDS, _ERROR, _FINISHING, _FINISHING_ERROR = 0, 1, 3, 4  # rows of `_batch_costs`


def costs_of_rows(states: list[RemainingWork]) -> np.ndarray:
    """The rows of `_batch_costs`, with a column for each harmonic of each point in turn.

    The points that have work are cut into runs, and one that is drawn from each run stands for all of it. The
    scatter between the runs is then added to the errors.
    """
    busy = [index for index, state in enumerate(states) if state.has_work] or [0]
    runs = np.array_split(busy, min(len(busy), _SAMPLED_POINTS))
    # A regular choice could fall on the same value of the last parameter every time.
    chosen = [states[np.random.default_rng(run[0]).choice(run)] for run in runs]
    harmonics = sorted({harmonic for state in states for harmonic in state.harmonics})
    samples = np.array(
        [
            _batch_costs(each, harmonics, _SAMPLED_HARMONICS if len(busy) == 1 else _SAMPLED_IN_A_SCAN)
            for each in chosen
        ]
    )
    if len(busy) > len(runs):
        scatter = samples[:, [_SECONDS, _FINISHING]].std(axis=0, ddof=1) * np.sqrt(
            1 / len(runs) - 1 / len(busy)
        )
        samples[:, [_ERROR, _FINISHING_ERROR]] = np.hypot(samples[:, [_ERROR, _FINISHING_ERROR]], scatter)
    run_of = np.searchsorted([run[-1] for run in runs[:-1]], range(len(states)))
    return np.hstack(
        [
            samples[run][:, np.searchsorted(harmonics, state.harmonics)]
            for run, state in zip(run_of, states, strict=True)
        ]
    )


def _batch_costs(state: RemainingWork, harmonics: list[int], most_sampled: int) -> list[np.ndarray]:
    """For a batch of each harmonic: seconds, their error and stored bytes; then the seconds to finish one
    that is begun, and their error.
    """
    config, own = state.wanted.config, state.harmonics
    sampled = sorted({own[round(place)] for place in np.linspace(0, len(own) - 1, most_sampled)})
    costs = apart(loop_costs, config, {harmonic: _begun(state, harmonic) for harmonic in sampled})
    columns = np.transpose([[*new, finishing.seconds, finishing.error] for new, finishing in costs])
    # The share of stable loops falls about exponentially, so logarithms are what lie on a line.
    logarithms = np.log(np.maximum(columns * config.batch_size, 1e-12))
    return [np.exp(np.interp(harmonics, sampled, column)) for column in logarithms]


def _begun(state: RemainingWork, harmonic: int) -> Begun | None:
    """The last block that has such batches."""
    if not state.reader or not (end := state.ledger[harmonic].begun):
        return None
    block = state.reader.read_block(harmonic, end - 1 - (end - 1) % state.reader.schema.block_size)
    return Begun(block.start, state.wanted.schema.adopt(block.arrays, state.reader.schema, end - block.start))
