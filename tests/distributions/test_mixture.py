import numpy as np
import pytest
from scipy import stats

from jssm.distributions.gaussian import Gaussian
from jssm.distributions.mixture import Mixture


@pytest.mark.parametrize("probability", [1e-4, 0.025, 0.5, 0.975])
@pytest.mark.parametrize("in_logs", [False, True])
def test_wide_members_of_slight_weight_do_not_blur_a_quantile(probability, in_logs):
    widths = 10.0 ** np.arange(0, 40, 3)
    means = np.stack([np.full_like(widths, -5), -5 * widths, 7 * widths])
    stds = np.stack([np.full_like(widths, 0.2), widths, widths])
    weights = np.array([[1], [1e-12], [1e-12]])
    shifts = np.array([[0 if in_logs else np.nan], [np.nan], [np.nan]])
    found = Mixture.of_models(Gaussian(means, stds), weights, shifts).quantile(probability)
    alone = stats.lognorm(0.2, scale=np.exp(-5)) if in_logs else stats.norm(-5, 0.2)
    np.testing.assert_allclose(found, alone.ppf(probability), rtol=1e-3)
