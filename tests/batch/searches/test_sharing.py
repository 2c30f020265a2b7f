import jax
import numpy as np
import pytest

import jssm
from tests.judge import assert_close

LEVEL = jssm.Level() + jssm.Noise()
RNG = np.random.default_rng(0)
Y = (RNG.uniform(0.3, 2, (24, 1)) * RNG.normal(size=(24, 30))).cumsum(1) + 2 * RNG.normal(
    size=(24, 30)
)


@pytest.mark.parametrize("batch_size", [None, 13])
def test_a_shared_parameter_maximises_the_sum_of_the_series_own_maxima(batch_size):
    fit = jssm.fit(LEVEL, [*Y, [np.inf]], pooled=["noise.var"], batch_size=batch_size)
    assert fit.status.tolist() == ["converged"] * 24 + ["infinite_data"]
    shared = fit.params["noise.var"]
    assert np.ptp(shared) == 0 and np.ptp(fit.params["level.var"][:24]) > 1
    low, middle, high = (
        jssm.fit(LEVEL, Y, fixed={"noise.var": shared[0] * k}).loglik for k in (0.999, 1, 1.001)
    )
    assert_close(fit.loglik[:24], middle)
    assert max(low.sum(), high.sum()) < middle.sum()


def test_bad_sharing():
    with pytest.raises(ValueError, match="pooled names 'noise'"):
        jssm.fit(LEVEL, Y, pooled=["noise"])
    with pytest.raises(ValueError, match="give pooled= too"):
        jssm.fit(LEVEL, Y, batch_size=4)


def test_shared_parameters_have_the_errors_of_the_joint_likelihood(tmp_path):
    rng = np.random.default_rng(1)
    y = 2 * rng.normal(size=(3, 30)).cumsum(1) + 2 * rng.normal(size=(3, 30))
    fit = jssm.fit(LEVEL, y, pooled=["noise.var"])

    def joint(x):
        def one(level_var, y):
            return LEVEL.loglik({"level.var": level_var, "noise.var": x[-1]}, y)

        return jax.vmap(one)(x[:-1], y).sum()

    estimates = np.append(fit.params["level.var"], fit.params["noise.var"][0])
    expected = np.sqrt(np.diag(np.linalg.inv(-jax.jit(jax.hessian(joint))(estimates))))
    errors = fit.std_errors
    assert_close(np.append(errors["level.var"], errors["noise.var"][0]), expected, 1e-4)
    assert_close(fit.aic, 6 - 2 * fit.loglik)
    fit.select(1).save(tmp_path / "one")
    for one in (fit.select(1), jssm.load(tmp_path / "one")):
        assert_close((one.std_errors["noise.var"], one.aic), (expected[-1], fit.aic[1]), 1e-4)
        assert "shared" in one.summary() and "fixed" not in one.summary()


@pytest.mark.parametrize("slope", [0, 1], ids=["constant", "line"])
def test_series_that_the_model_fits_exactly_have_no_say_in_a_shared_variance(slope):
    model = jssm.Trend(slope_var=0) + jssm.Noise()
    exact = np.tile(5.0 + slope * np.arange(30), (4, 1))
    alone = jssm.fit(model, Y, pooled=["noise.var"])
    fit = jssm.fit(model, np.vstack([Y, exact]), pooled=["noise.var"])
    assert fit.status.tolist() == 24 * ["converged"] + 4 * ["degenerate"]
    assert_close(fit.params["noise.var"][:24], alone.params["noise.var"], 1e-4)
    assert_close(fit.std_errors["noise.var"][:24], alone.std_errors["noise.var"], 1e-3)
    assert_close(fit.forecast(1).mean[24:, 0], np.full(4, 5.0 + 30 * slope))
