"""The real CellRank takes a course's couplings. Run by `make test-cellrank`."""

import numpy as np
import pandas as pd
import pytest

import ot_action as ota

pytestmark = pytest.mark.cellrank


@pytest.mark.parametrize("names", [[0, 2, 10], [0.5, 2.0, 7.5], ["day 0", "day 2", "day 7"]])
@pytest.mark.parametrize("threshold", [None, "auto"])
def test_the_kernel_moves_each_cell_as_the_course_does(names, threshold):
    from anndata import AnnData
    from cellrank.kernels import RealTimeKernel

    rng = np.random.default_rng(0)
    stage = rng.permutation(np.repeat([0, 1, 2], [20, 35, 27]))
    points = rng.normal(size=(len(stage), 3)) + stage[:, None]
    obs = pd.DataFrame({"day": pd.Categorical(np.take(names, stage))}).rename(index=str)
    adata = AnnData(points, obs, obsm={"X_pca": points})
    course = ota.time_course(adata.obsm["X_pca"], adata.obs["day"])

    kernel = RealTimeKernel(adata, "day", course.couplings)
    kernel.compute_transition_matrix(threshold=threshold, self_transitions="diagonal")
    steps = kernel.transition_matrix.toarray()
    descendants = course.push(np.eye(20), names[0], names[2]).T
    assert np.allclose(steps.sum(axis=1), 1)
    assert np.allclose(descendants.sum(axis=1), 1)  # CellRank has not thinned our plans in place
    if threshold is None:
        assert np.allclose((steps @ steps)[stage == 0][:, stage == 2], descendants)
