"""Estimating the cost of a batch at every harmonic and point of a sweep, from the few that costs.py times.

A *point* is one combination of the values of a scan's parameters, and a plain sweep has a single point. A
batch is *partly done* if the store has some of its values, but lacks those for a cutoff or a measure.
"""

import numpy as np

from cosmicloops.sweep.costs import PartlyDone, loop_costs
from cosmicloops.sweep.remaining_work import RemainingWork
from cosmicloops.usercode.calling import call_isolated

# Only a few harmonics are timed, and the costs of the others are interpolated. In a scan, only a few points
# are timed, with fewer harmonics at each.
_SAMPLED_HARMONICS = 6
_SAMPLED_HARMONICS_IN_SCAN = 3
_SAMPLED_POINTS = 8

# These are the indices of rows in the result of `_batch_costs`.
_SECONDS_ROW = 0
_ERROR_ROW = 1
_FINISHING_ROW = 3
_FINISHING_ERROR_ROW = 4


def estimate_batch_costs(states: list[RemainingWork]) -> np.ndarray:
    """Return the costs of one batch, with a column for each harmonic of each point in turn.

    `states` has the remaining work of each point. The five rows of the result are those of `_batch_costs`.

    Points are timed by stratified sampling. The points that have work are divided into consecutive groups,
    and one random point from each group represents that group. The sampling error, which is estimated from
    the scatter between the groups, is added in quadrature to the timing errors.
    """
    with_work = [index for index, state in enumerate(states) if state.has_work]
    if not with_work:
        with_work = [0]
    groups = np.array_split(with_work, min(len(with_work), _SAMPLED_POINTS))
    # Choose at random, because evenly spaced points could all have the same value of the last parameter.
    chosen_indices = [np.random.default_rng(seed=group[0]).choice(group) for group in groups]
    chosen = [states[index] for index in chosen_indices]
    harmonics = sorted({harmonic for state in states for harmonic in state.harmonics})
    max_sampled = _SAMPLED_HARMONICS if len(with_work) == 1 else _SAMPLED_HARMONICS_IN_SCAN
    # This array has the shape (groups, rows of `_batch_costs`, harmonics).
    samples = np.array([_batch_costs(each, harmonics, max_sampled) for each in chosen])
    if len(with_work) > len(groups):
        deviation = samples[:, [_SECONDS_ROW, _FINISHING_ROW]].std(axis=0, ddof=1)
        # This is the standard error of a mean, for a sample that is drawn without replacement.
        sampling_error = deviation * np.sqrt(1 / len(groups) - 1 / len(with_work))
        error_rows = [_ERROR_ROW, _FINISHING_ERROR_ROW]
        samples[:, error_rows] = np.hypot(samples[:, error_rows], sampling_error)
    # Each point, even one with no work, takes the costs of the first group that ends at or after it. The last
    # group also covers any points beyond its end.
    group_ends = [group[-1] for group in groups[:-1]]
    group_of_point = np.searchsorted(group_ends, range(len(states)))
    by_point = []
    for group_index, state in zip(group_of_point, states, strict=True):
        columns = np.searchsorted(harmonics, state.harmonics)
        by_point.append(samples[group_index][:, columns])
    return np.hstack(by_point)


def _batch_costs(state: RemainingWork, harmonics: list[int], max_sampled: int) -> list[np.ndarray]:
    """Return five rows of costs for one batch, with a column for each harmonic. The rows are:

    - the seconds to compute a new batch;
    - the standard error of that time;
    - the bytes that a new batch takes in the store;
    - the seconds to finish a partly done batch;
    - the standard error of that time.

    Up to `max_sampled` harmonics are timed, and the rest are interpolated.
    """
    config = state.wanted.config
    positions = np.linspace(0, len(state.harmonics) - 1, max_sampled)
    sampled = sorted({state.harmonics[round(position)] for position in positions})
    partly_done = {harmonic: _partly_done(state, harmonic) for harmonic in sampled}
    costs = call_isolated(loop_costs, config, partly_done)
    rows_for_one_loop = np.transpose(
        [[new.seconds, new.error, new.size, finishing.seconds, finishing.error] for new, finishing in costs]
    )
    # The fraction of stable loops falls by orders of magnitude as N grows, so interpolate logarithms.
    logarithms = np.log(np.maximum(rows_for_one_loop * config.batch_size, 1e-12))
    return [np.exp(np.interp(harmonics, sampled, row)) for row in logarithms]


def _partly_done(state: RemainingWork, harmonic: int) -> PartlyDone | None:
    """Return the stored values of the last block that has partly done batches, or None if there are none.

    A block is the run of batches of one harmonic that share a chunk file.
    """
    if not state.reader:
        return None
    end = state.ledger[harmonic].begun  # one past the last partly done batch, or 0 if there is none
    if not end:
        return None
    last = end - 1
    block_start = last - last % state.reader.schema.block_size
    block = state.reader.read_block(harmonic, block_start)
    # Convert the stored arrays to the layout that the new config asks for.
    known = state.wanted.schema.adopt(block.arrays, source=state.reader.schema, count=end - block.start)
    return PartlyDone(block.start, known)
