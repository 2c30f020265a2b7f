"""Several outputs: their order does not matter, and those that repeat others are found."""

import numpy as np
import pytest

import jssm
from tests.judge import assert_close

RNG = np.random.default_rng(0)
A, B, C = (0.5 * RNG.normal(size=(60, 3)).cumsum(0) + RNG.normal(size=(60, 3))).T
NOISE = RNG.normal(size=(4, 60, 3))


@pytest.mark.parametrize("model", [jssm.VARMA(3), jssm.DynamicFactor(3, 2)], ids=repr)
def test_the_order_of_the_outputs_changes_nothing(model):
    order = [2, 0, 1]
    fit = jssm.fit(model, np.concatenate([NOISE, NOISE[..., order]]))
    mean = fit.forecast(2).mean
    assert fit.status[:4].tolist() == fit.status[4:].tolist()
    assert_close(fit.loglik[4:], fit.loglik[:4], 1e-12)
    assert_close(mean[4:], mean[:4][..., order], 1e-6)


def test_a_varma_with_a_unit_root_in_its_moving_average_says_so():
    fit = jssm.fit(jssm.VARMA(3), NOISE)
    largest = np.abs(np.linalg.eigvals(fit.params["varma.ma"][:, 0])).max(1)
    assert (largest > 0.999).any() and not fit.failed.any()
    assert (fit.status == "not_invertible").tolist() == (largest > 0.999).tolist()


@pytest.mark.parametrize(
    ("model", "method"),
    [(jssm.VAR, "mle"), (lambda n: jssm.Multivariate(jssm.Level() + jssm.Noise(), n), "em")],
    ids=["VAR", "Multivariate"],
)
def test_an_output_that_repeats_others_gets_their_forecast(model, method):
    rows = np.array([[1, 0], [-1000, 0], [1, 1], [0, 0]])
    shifts, pair = np.array([0, 5, 0, 0.1]), np.c_[A, B]
    y = np.stack([np.c_[pair @ row + shift, pair] for row, shift in zip(rows, shifts, strict=True)])
    y[0, 10:20, 0] = np.nan
    fit, alone = jssm.fit(model(3), y, method=method), jssm.fit(model(2), pair)
    found, expected = fit.forecast(2), alone.forecast(2)
    assert (fit.status == "collapsed").all() and np.isnan(fit.loglik).all()
    for i in range(len(y)):
        assert_close(found.mean[i, :, 1:], expected.mean, 1e-4)
        assert_close(found.std[i, :, 1:], expected.std, 1e-4)
        assert_close(found.mean[i, :, 0], expected.mean @ rows[i] + shifts[i], 1e-4)


def test_nearly_equal_outputs_reach_the_maximum():
    fit = jssm.fit(jssm.VAR(3), np.stack([np.c_[A, B, C], np.c_[A, B, A + 1e-3 * C]]))
    assert fit.converged.all()
    assert_close(fit.loglik[1], fit.loglik[0] + 60 * np.log(1e3))


def test_equal_outputs_of_a_factor_model_do_not_leave_it_to_rounding():
    y = np.c_[A, A, B]
    fit = jssm.fit(jssm.DynamicFactor(3), np.stack([y, y * (1 + 1e-13), np.c_[A, B, A + B]]))
    # One factor cannot make use of a sum, so that likelihood is bounded.
    assert fit.status.tolist() == ["collapsed", "collapsed", "converged"]
    found = fit.forecast(1)
    assert_close(found.std[1], found.std[0], 1e-5)
    # The factor is then the repeated output.
    alone = jssm.fit(jssm.ARIMA((1, 0, 0), constant=True), A).forecast(1)
    assert_close(found.std[0, :, 0], alone.std, 0.01)


def test_the_level_of_an_input_of_a_var_changes_nothing():
    u = np.stack([C, C + 1e5])
    fit = jssm.fit(jssm.VAR(2, inputs=["u"]), [np.c_[A + C, B]] * 2, exog={"u": u})
    ahead = fit.forecast(1, exog={"u": u[:, :1]})
    assert fit.converged.all()
    assert_close(fit.loglik[1], fit.loglik[0])
    assert_close(ahead.mean[1], ahead.mean[0], 1e-6)
