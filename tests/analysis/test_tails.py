import numpy as np
import pytest
from scipy import stats

from jssm.analysis import tails

VALUES = np.array([0, 1e-9, 0.3, 1, 1.02, 7, 60, 900, np.inf, np.nan])


@pytest.mark.parametrize("degrees", [1, 2, 3, 10, 33, 800])
def test_tails_equal_those_of_scipy(degrees):
    np.testing.assert_allclose(
        tails.chi_square(VALUES, degrees), stats.chi2.sf(VALUES, degrees), 1e-10
    )
    ratio = stats.f(degrees, degrees)
    both = 2 * np.minimum(ratio.cdf(VALUES), ratio.sf(VALUES))
    np.testing.assert_allclose(
        tails.variance_ratio(VALUES, np.full(10, degrees)), both, 1e-10, 1e-300
    )
