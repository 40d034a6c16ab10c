"""What makes a figure readable, checked on every figure of a report."""

import numpy as np
import pytest

import cosmicloops as cl
from cosmicloops.reporting import fragments, means, verdicts
from helpers import SMALL


@pytest.fixture(scope="module")
def one_batch(tmp_path_factory, kernels):
    config = SMALL | {"cutoffs": [0.05, 0.1, 0.2, 0.3], "batches": 1, "batch_size": 12}
    store = tmp_path_factory.mktemp("figures") / "one.zarr"
    return cl.run(config | {"measure": ["cusps", "fragments"]}, store, workers=1)


def test_no_legend_covers_any_axes_or_leaves_its_figure(one_batch):
    legends = 0
    for name, figure in (
        pair for part in (verdicts, means.CUSPS, fragments) for pair in part.figures(one_batch)
    ):
        for legend in filter(None, (axes.get_legend() for axes in figure.axes)):
            box, legends = legend.get_window_extent(), legends + 1
            assert not any(box.overlaps(axes.bbox) for axes in figure.axes), name
            assert all(figure.bbox.contains(*corner) for corner in box.corners()), name
    assert legends >= 15


def test_a_point_from_one_batch_has_its_interval(one_batch):
    (bars,) = dict(verdicts.figures(one_batch))["intersection_0.1"].axes[0].containers
    ends = np.array(bars.lines[2][0].get_segments())[..., 1].T
    point = one_batch.sel(cutoff=0.1)
    np.testing.assert_allclose(ends, [point.p_intersect_low, point.p_intersect_high])


def test_a_mean_of_a_few_loops_is_hollow(one_batch):
    axes = dict(means.CUSPS.figures(one_batch))["cusps"].axes[0]
    hollow = sum(len(line.get_xdata()) for line in axes.lines if line.get_markerfacecolor() == "white")
    assert hollow == ((one_batch.n_stable > 0) & (one_batch.n_stable < 5)).sum() > 0
