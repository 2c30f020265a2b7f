"""Families that a user writes, against the built-in ones, exact models and SciPy."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import optimize, special, stats

import jssm
from jssm.distributions import compound
from jssm.distributions.gaussian import Gaussian
from jssm.models import description
from tests.judge import assert_close

STEPS = 30
SIGNAL = np.random.default_rng(0).normal(0, 0.25, STEPS).cumsum()


class Poisson(jssm.Family):
    support = "counts"

    def log_density(self, params, y, signal):
        return y * signal - jnp.exp(signal) - gammaln(y + 1)


@dataclasses.dataclass(frozen=True)
class Gamma(jssm.Family):
    dispersion: float | None = None
    support = "positive"

    def constraints(self):
        return {"dispersion": jssm.Param(0.5, lower=0)}

    def log_density(self, params, y, signal):
        shape = 1 / params["dispersion"]
        scaled = shape * y * jnp.exp(-signal)
        return shape * jnp.log(scaled) - scaled - jnp.log(y) - gammaln(shape)


class Normal(jssm.Family):
    var: float | None = None
    name = "noise"

    def constraints(self):
        return {"var": jssm.Variance()}

    def log_density(self, params, y, signal):
        return -(jnp.log(2 * jnp.pi * params["var"]) + (y - signal) ** 2 / params["var"]) / 2


class Student(jssm.Family):
    def constraints(self):
        return {"df": jssm.Param(4.0, lower=0)}

    def log_density(self, params, y, signal):
        return jax.scipy.stats.t.logpdf(y, params["df"], signal)


class Kumaraswamy(jssm.Family):
    """Its distribution function is 1 - (1 - y^a)^b, with b = exp(signal). So y falls with that."""

    support = "unit"

    def constraints(self):
        return {"a": jssm.Param(1.0, lower=0)}

    def log_density(self, params, y, signal):
        a = params["a"]
        return jnp.log(a) + signal + (a - 1) * jnp.log(y) + jnp.expm1(signal) * jnp.log1p(-(y**a))


def kumaraswamy_cdf(y, signal):
    return 1 - (1 - y**2) ** np.exp(signal)


def forecast_of(family, mean, std, **params):
    signal = Gaussian(*np.broadcast_arrays(np.array(mean, float), np.array(std, float)))
    return compound.Compound.of(signal, (jssm.Level() + family).family, params)


def averaged(function, forecast):
    """Return the mean of a function of each element's signal, on a very fine grid."""
    nodes = np.linspace(-8, 8, 4001)[:, None]
    values = function(forecast.normal.mean + nodes * forecast.normal.std)
    return np.average(values, axis=0, weights=stats.norm.pdf(nodes[:, 0]))


def with_gap(y):
    return np.where(np.arange(STEPS) == 5, np.nan, y)


def assert_same_fits(own, known, y, tolerance):
    fit, expected = jssm.fit(own, y), jssm.fit(known, y)
    assert fit.status.tolist() == expected.status.tolist()
    np.testing.assert_allclose(fit.loglik, expected.loglik, rtol=1e-8)
    for name, value in expected.params.items():
        np.testing.assert_allclose(fit.params[name], value, rtol=1e-4)
    ahead, expected_ahead = fit.forecast(2), expected.forecast(2)
    for result in (lambda x: x.mean, lambda x: x.std, lambda x: x.quantile([0.05, 0.5, 0.9])):
        np.testing.assert_allclose(result(ahead), result(expected_ahead), rtol=tolerance)
    return fit, expected


def test_a_poisson_equals_the_built_in_one_and_is_saved_and_updated(tmp_path):
    y = with_gap(np.random.default_rng(1).poisson(np.exp(2 + SIGNAL)))
    own, built_in = jssm.Level() + Poisson(), jssm.Level() + jssm.Poisson(prior=False)
    fit, expected = assert_same_fits(own, built_in, [y, y + 0.5], 1e-4)
    assert fit.status.tolist() == ["converged", "not_counts"]
    np.testing.assert_allclose(
        fit.residuals(standardised=True), expected.residuals(standardised=True), atol=1e-3
    )
    fit.save(tmp_path / "fit")
    for copy in (jssm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert copy.model == own
        np.testing.assert_array_equal(copy.forecast(2).mean, fit.forecast(2).mean)
    new = [[9.0], [9.0]]
    np.testing.assert_allclose(
        fit.update(new).forecast(2).mean, expected.update(new).forecast(2).mean, rtol=1e-4
    )


def test_a_gamma_equals_the_built_in_one():
    y = with_gap(np.random.default_rng(2).gamma(5, np.exp(SIGNAL) / 5))
    assert_same_fits(jssm.Level() + Gamma(), jssm.Level() + jssm.Gamma(), [y, -y], 1e-4)


def test_a_normal_equals_the_gaussian_model_in_any_units():
    y = with_gap(10 + SIGNAL + np.random.default_rng(3).normal(0, 0.3, STEPS))
    assert_same_fits(jssm.Level() + Normal(), jssm.Level() + jssm.Noise(), [y / 1e9, y * 1e9], 1e-4)


def test_counts_of_any_size_have_their_exact_quantiles():
    forecast = forecast_of(Poisson(), mean=[-3, -0.5, 1, 1, 4, 12], std=[0.1, 0, 0, 1.5, 1, 0.5])
    assert_close(forecast.mean / averaged(np.exp, forecast), np.ones(6), 1e-5)
    for level in (0.1, 0.5, 0.95):
        count = forecast.quantile(level)
        reached = averaged(lambda s, k=count: stats.poisson.cdf(k, np.exp(s)), forecast)
        before = averaged(lambda s, k=count: stats.poisson.cdf(k - 1, np.exp(s)), forecast)
        assert (before < level + 1e-3).all() and (reached > level - 1e-3).all()


def test_heavy_tails_have_their_quantiles_and_no_moment_that_does_not_exist():
    df = np.array([1.0, 2.0, 3.0, 3.0])
    forecast = forecast_of(Student(), mean=5, std=[1, 1, 1, 100], df=df)
    np.testing.assert_allclose(forecast.mean, [np.nan, 5, 5, 5])
    np.testing.assert_allclose(forecast.std**2, [np.inf, np.inf, 4, 10003], rtol=1e-4)
    upper = forecast.quantile(0.99)
    assert_close(averaged(lambda s: stats.t.cdf(upper, df, s), forecast), np.full(4, 0.99), 1e-4)


def test_shares_that_crowd_at_one_end_have_their_moments_and_draws():
    forecast = forecast_of(Kumaraswamy(), mean=[1, -2.5], std=[1, 0.2], a=np.array(2.0))
    mean = averaged(lambda s: np.exp(s) * special.beta(1.5, np.exp(s)), forecast)
    assert_close(forecast.mean, mean, 1e-4)
    median = forecast.median
    assert_close(averaged(lambda s: kumaraswamy_cdf(median, s), forecast), np.full(2, 0.5), 1e-3)
    family, params = (jssm.Level() + Kumaraswamy()).family, {"a": np.array(2.0)}
    drawn = compound.draw(np.random.default_rng(0), np.ones(2000), family, params)
    assert stats.kstest(drawn, lambda y: kumaraswamy_cdf(y, 1)).pvalue > 0.01


def test_an_own_parameter_is_estimated_as_by_scipy():
    y = np.random.default_rng(4).beta(2, 5, STEPS)
    signal = jssm.ARIMA((0, 0, 0), constant=True, var=0)  # one number, with no state noise
    fit = jssm.fit(signal + Kumaraswamy(), y)

    def loss(x):
        a, b = x[0], np.exp(x[1])
        return -(stats.beta.logpdf(y**a, 1, b) + np.log(a * y ** (a - 1))).sum()

    best = optimize.minimize(loss, [1, 1], method="Nelder-Mead", tol=1e-10)
    assert_close(np.array([fit.params["kumaraswamy.a"], fit.params["arima.mean"]]), best.x, 1e-4)
    assert_close(fit.loglik, -best.fun, 1e-8)


def test_a_density_that_is_not_log_concave_has_laplaces_likelihood_in_any_units():
    class ScaledStudent(Normal):
        def log_density(self, params, y, signal):
            squares = (y - signal) ** 2 / params["var"]
            return jnp.log(3 / 8 / jnp.sqrt(params["var"])) - 2.5 * jnp.log1p(squares / 4)

    y = SIGNAL + 0.3 * np.random.default_rng(5).standard_t(4, STEPS) + 2 * (np.arange(STEPS) == 9)
    changes = np.diff(np.eye(STEPS), axis=0)

    def dense_loglik(logs):
        level_var, var = np.exp(logs)
        prior, signal = changes.T @ changes / level_var, np.zeros(STEPS)
        for _ in range(200):  # reweighted least squares
            weights = 5 / (4 * var + (y - signal) ** 2)
            signal = np.linalg.solve(prior + np.diag(weights), weights * y)
        curvature = weights**2 * (4 * var - (y - signal) ** 2) / 5
        assert curvature[9] < 0
        joint = stats.t.logpdf(y, 4, signal, var**0.5).sum()
        joint += stats.norm.logpdf(np.diff(signal), 0, level_var**0.5).sum()
        log_det = np.linalg.slogdet(prior + np.diag(curvature.clip(0)))[1]
        return joint + ((STEPS - 1) * np.log(2 * np.pi) - log_det) / 2

    best = optimize.minimize(lambda x: -dense_loglik(x), [-3, -2], method="Nelder-Mead", tol=1e-6)
    units = np.array([1e-9, 1e9])
    fit = jssm.fit(jssm.Level() + ScaledStudent(), list(units[:, None] * y))
    assert fit.status.tolist() == ["converged"] * 2
    np.testing.assert_allclose(fit.loglik + (STEPS - 1) * np.log(units), -best.fun, atol=1e-4)
    for name, value in zip(fit.params, np.exp(best.x), strict=True):
        np.testing.assert_allclose(fit.params[name] / units**2, value, rtol=1e-3)


def test_the_pure_forecast_has_the_derivatives_of_the_built_in_one():
    def gradient(family):
        family = (jssm.Level() + family).family

        def moments(x):
            return jnp.stack(family.mean_and_variance({"dispersion": x[0]}, x[1], x[2]))

        return jax.jit(jax.jacfwd(moments))(jnp.array([0.3, 1.0, 0.5]))

    assert_close(gradient(Gamma()), gradient(jssm.Gamma()), 1e-6)


def test_optional_methods_replace_what_is_derived():
    class Coin(jssm.Family):
        support = "counts"

        def log_density(self, params, y, signal):
            return y * signal - jnp.logaddexp(0, signal) + 1  # so that no table could be used

        def outside(self, y):
            return y > 1

        def guess(self, y):
            return 2 * y - 1

        def mean_and_variance(self, params, mean, variance):
            chance = jax.nn.sigmoid(mean / jnp.sqrt(1 + np.pi * variance / 8))
            return chance, chance * (1 - chance)

        def cdf(self, params, y, signal):
            return jnp.where(y < 1, jax.nn.sigmoid(-signal), 1)

        def sample(self, params, key, signal):
            return jax.random.bernoulli(key, jax.nn.sigmoid(signal))

    forecast, model = forecast_of(Coin(), mean=[-1, 2], std=[0, 30]), jssm.Level(1) + Coin()
    assert_close(forecast.mean[0], special.expit(-1), 1e-12)
    assert_close(forecast.cdf(0), averaged(lambda s: special.expit(-s), forecast), 1e-6)
    assert forecast.median.tolist() == [0, 1]
    drawn = compound.draw(np.random.default_rng(0), np.ones(2000), model.family, {})
    assert drawn.mean() == pytest.approx(special.expit(1), abs=0.03)
    with pytest.raises(jssm.InputError, match=r"counts that Coin\(\) can take, but has 2"):
        model.loglik({}, [0.0, 2.0])


class Unnormalised(Normal):
    def log_density(self, params, y, signal):
        return -(jnp.log(params["var"]) + (y - signal) ** 2 / params["var"]) / 2


def test_a_density_that_does_not_integrate_to_one_is_refused():
    y = SIGNAL + np.random.default_rng(3).normal(0, 0.3, STEPS)
    with pytest.raises(jssm.InputError, match=r"Unnormalised\(\) integrates to 2.507, not 1"):
        jssm.fit(jssm.Level() + Unnormalised(), y)
    with pytest.raises(jssm.InputError, match=r"integrates to 2.507, not 1"):
        forecast_of(Unnormalised(), mean=[0], std=[1], var=np.array(1.0))


@pytest.mark.parametrize(
    "decorate", [lambda cls: cls, dataclasses.dataclass, dataclasses.dataclass(frozen=True)]
)
def test_any_way_of_writing_it_takes_a_name_samples_and_a_fixed_value(decorate):
    @decorate
    class Own(jssm.Family):
        var: float | None = None
        constraints, log_density = Normal.constraints, Normal.log_density

    level = jssm.Level()
    assert (level + Own()).param_names == ("level.var", "own.var")
    assert (Own(name="error") + level).param_names == ("level.var", "error.var")
    assert (level + Own(2.0)).param_names == ("level.var",)
    assert repr(level + Own(var=2.0, samples=10)) == "Level() + Own(var=2.0, samples=10)"
    assert len({level + Own(), level + Own(), level + Own(samples=10), level + Own(2.0)}) == 3
    assert isinstance(jssm.Poisson(), jssm.Family)
    for second in (Own(), jssm.Poisson()):
        with pytest.raises(jssm.InputError, match="one distribution"):
            second + Own()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"support": "count"}, "support must be one of"),
        ({"samples": -1}, "samples"),
        ({"var": -1.0}, "cannot be negative"),
        ({"regressor_names": ("n",)}, "cannot read regressors"),
        ({"constraints": lambda self: {"var": 1.0}}, r"needs a Variance\(\) or a Param"),
        ({"constraints": lambda self: {"var": jssm.Param([1.0, 2.0])}}, "single numbers"),
        ({"constraints": lambda self: {}}, "reads 'var'"),
        ({"log_density": lambda self, y, signal: y}, r"must take \(self, params, y, signal\)"),
        ({"log_density": lambda self, p, y, s: (y * s).sum()}, "no sum"),
        ({"log_density": lambda self, p, y, s: stats.norm.logpdf(y, s)}, "written in JAX"),
        ({"log_density": lambda self, p, y, s: y * jax.nn.log_softmax(s, 1)}, "elementwise"),
        ({"log_density": lambda self, p, y, s: y * self.var}, "from params"),
        ({"log_density": lambda self, p, y, s: s if y == 0 else -s}, "jnp.where"),
        ({"mean_and_variance": lambda self, p, mean, variance: mean}, "two arrays"),
    ],
)
def test_a_mistake_is_named_when_the_family_is_made(members, message):
    with pytest.raises(jssm.InputError, match=message):
        type("Own", (Normal,), members)()


def test_a_saved_fit_names_the_class_that_it_needs():
    described = description.describe(jssm.Level() + Normal(2.0, samples=4))
    assert description.rebuild(described) == jssm.Level() + Normal(2.0, samples=4)
    described["family"]["type"][1] = "Missing"
    with pytest.raises(jssm.InputError, match=r"import the family .*Missing"):
        description.rebuild(described)
