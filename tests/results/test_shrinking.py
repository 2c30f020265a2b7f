"""Coefficients that are drawn toward the batch's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import jssm
from tests.combinations.cases import LEVEL

MODEL = LEVEL + jssm.Regression("price", "offer")


def shops(lengths, seed=0, spread=0.5):
    """Return series, their regressors, and the true effects of price, which lie about -2."""
    rng = np.random.default_rng(seed)
    effects = -2 + spread * rng.normal(size=len(lengths))
    price = [5 + 0.5 * rng.normal(size=n) for n in lengths]
    offer = [0.5 * x + rng.normal(size=len(x)) for x in price]
    y = [
        50 + effect * x + z + 0.2 * rng.normal(size=len(x)).cumsum() + rng.normal(size=len(x))
        for effect, x, z in zip(effects, price, offer, strict=True)
    ]
    return y, {"price": price, "offer": offer}, effects


class Dense:
    """All series as one mixed model: y = fixed effects + X (m + u) + errors, with u ~ N(0, D)."""

    def __init__(self, y, exog, names, level_var, noise_var):
        self.y, self.count = np.concatenate(y), len(y)
        own = [np.column_stack([exog[name][i] for name in names]) for i in range(len(y))]
        others = [
            np.column_stack([np.ones(len(x)), *(exog[k][i] for k in exog if k not in names)])
            for i, x in enumerate(y)
        ]
        self.random = linalg.block_diag(*own)
        self.fixed = np.hstack([np.vstack(own), linalg.block_diag(*others)])
        steps = [np.arange(len(x)) for x in y]
        self.errors = linalg.block_diag(
            *(level_var * np.minimum(t, t[:, None]) + noise_var * np.eye(len(t)) for t in steps)
        )

    def restricted_loglik(self, variances):
        cov = self.errors + self.random * np.tile(variances, self.count) @ self.random.T
        weighted = np.linalg.solve(cov, np.column_stack([self.fixed, self.y]))
        information = self.fixed.T @ weighted[:, :-1]
        rest = self.y - self.fixed @ np.linalg.solve(information, self.fixed.T @ weighted[:, -1])
        log_dets = np.linalg.slogdet(cov)[1] + np.linalg.slogdet(information)[1]
        return -(log_dets + rest @ weighted[:, -1]) / 2

    def posterior(self, variances):
        """Return the mean and standard deviation of each m + u, by Henderson's equations."""
        design, size = np.hstack([self.fixed, self.random]), len(variances)
        weighted = np.linalg.solve(self.errors, design)
        prior = np.r_[np.zeros(self.fixed.shape[1]), np.tile(1 / variances, self.count)]
        cov = np.linalg.inv(design.T @ weighted + np.diag(prior))
        of_mean = np.tile(np.eye(size, self.fixed.shape[1]), (self.count, 1))
        pick = np.hstack([of_mean, np.eye(self.count * size)])
        mean, std = pick @ cov @ weighted.T @ self.y, np.sqrt(np.diag(pick @ cov @ pick.T))
        return mean.reshape(-1, size), std.reshape(-1, size)


@pytest.mark.parametrize("backend", ["native", "scan"])
@pytest.mark.parametrize("names", [["price"], ["price", "offer"]], ids=str)
def test_it_is_the_dense_hierarchical_calculation(names, backend):
    y, exog, _ = shops([40, 30, 6, 25, 50, 12, 20, 35])
    exog["price"][6][:] = 5.0  # This shop says nothing of price.
    with jssm.backend(backend):
        model = jssm.Level(0.04) + jssm.Noise(1.0) + jssm.Regression("price", "offer")
        found = jssm.fit(model, y, exog=exog, shrink=names).coefficients
    dense = Dense(y, exog, names, level_var=0.04, noise_var=1.0)
    best = optimize.minimize(
        lambda logs: -dense.restricted_loglik(np.exp(2 * logs)) - logs.sum(),
        np.zeros(len(names)),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-12},
    )
    mean, std = dense.posterior(np.exp(2 * best.x))
    assert_allclose(np.transpose([found[name].mean for name in names]), mean, 1e-5)
    assert_allclose(np.transpose([found[name].std for name in names]), std, 1e-5)


@pytest.mark.parametrize("spread", [0.1, 0.5])
def test_short_series_get_better_effects_with_honest_errors(spread):
    y, exog, effects = shops([100] * 200 + [10] * 800, spread=spread)
    alone, drawn = (
        jssm.fit(MODEL, y, exog=exog, shrink=names).coefficients["price"] for names in ([], "price")
    )
    errors = [np.sqrt(np.mean((x.mean - effects)[200:] ** 2)) for x in (alone, drawn)]
    # The true mean of the batch would be wrong by the spread itself.
    assert errors[1] < 0.6 * errors[0] and errors[1] < 1.1 * spread
    lower, upper = drawn.interval(0.9)
    is_covered = (lower < effects) & (effects < upper)
    assert is_covered[200:].mean() > 0.85 and is_covered[:200].mean() > 0.85
    assert np.median(drawn.std[200:]) < 2 * errors[1]


def table_of(y, exog):
    return pd.concat(
        pd.DataFrame(
            {"shop": f"s{i}", "week": range(len(x)), "y": x} | {k: exog[k][i] for k in exog}
        )
        for i, x in enumerate(y)
    )


TABLE = table_of(*shops([60] * 10 + [8])[:2])


def test_the_prior_stays_through_saving_updates_new_series_and_refits(tmp_path):
    past = TABLE[(TABLE["week"] < 55) & (TABLE["shop"] != "s10")]
    jssm.fit(LEVEL, past, exog=["price", "offer"], shrink=["price"]).save(tmp_path / "fit.jssm")
    later = jssm.load(tmp_path / "fit.jssm").update(TABLE)
    fresh = jssm.fit(MODEL, TABLE, shrink=["price"])
    assert later.converged.all()
    expected = fresh.coefficients["price"]
    assert_allclose(later.coefficients["price"].mean, expected.mean, atol=0.15)
    assert_allclose(later.coefficients["price"].std, expected.std, 0.25)
    for again in (later.refit(TABLE), jssm.fit(fresh.model, TABLE, start=fresh.params)):
        assert again.model == fresh.model
        assert_allclose(again.coefficients["price"].mean, expected.mean, 1e-4)
    assert set(later.refit(shrink=[]).model.components[-1].names) == {"price", "offer"}


def test_forecasts_and_explanations_use_the_shrunk_effect():
    fit = jssm.fit(
        MODEL, TABLE.assign(price=TABLE["price"].where(TABLE["shop"] != "s3", 5)), shrink="price"
    )
    low, high = ({"price": [x], "offer": [0]} for x in (4, 6))
    effect = fit.coefficients["price"].mean
    assert -3 < effect[3] < -1 and np.isfinite(fit.forecast(1, exog=high).std).all()
    assert_allclose(
        (fit.forecast(1, exog=high).mean - fit.forecast(1, exog=low).mean)[:, 0], 2 * effect
    )
    assert_allclose(fit.explain(1, exog=high)["price"], 6 * effect)
    assert "price" in fit.select("s3").summary()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (LEVEL, {"pooled": True}),
        (LEVEL, {"pooled": "noise.var", "transform": "log"}),
        (LEVEL, {"method": "em"}),
        (LEVEL, {"dtype": np.float32}),
        (jssm.ARIMA((1, 0, 0), constant=True), {}),
        (jssm.Level() + jssm.Poisson(), {}),
    ],
    ids=str,
)
def test_every_kind_of_fit_draws_the_effects_together(model, options):
    table = TABLE.assign(y=TABLE["y"].round())
    alone, drawn = (
        jssm.fit(model, table, exog=["price"], shrink=names, **options) for names in (None, "price")
    )
    assert not drawn.failed.any()
    alone, drawn = alone.coefficients["price"], drawn.coefficients["price"]
    assert drawn.mean.std() < alone.mean.std() and drawn.std[-1] < alone.std[-1]
    assert drawn.mean.mean() == pytest.approx(np.median(alone.mean), rel=0.25)


def test_a_category_shrinks_each_of_its_levels():
    table = TABLE.assign(sky=np.resize(["fog", "rain", "sun", "sun"], len(TABLE)))
    fit = jssm.fit(LEVEL, table, exog=["sky", "price"], shrink="sky")
    assert fit.model.components[-1].names == ("sky=rain", "sky=sun")


def test_bad_series_have_no_say_and_keep_their_statuses():
    y, exog, _ = shops([60] * 8)
    usual = jssm.fit(MODEL, y[:5], exog={k: x[:5] for k, x in exog.items()}, shrink="price")
    y[5][:], y[6][:], y[7][3] = 0, np.nan, np.inf
    fit = jssm.fit(MODEL, y, exog=exog, shrink="price")
    assert fit.status[5:].tolist() == ["degenerate", "empty", "infinite_data"]
    assert_allclose(fit.coefficients["price"].mean[:5], usual.coefficients["price"].mean, 1e-6)
    assert_allclose(fit.forecast(1, exog={"price": [9], "offer": [1]}).mean[5], 0, atol=1e-6)


def test_an_effect_that_too_few_series_show_is_left_alone(caplog):
    table = TABLE.assign(offer=TABLE["offer"] * (TABLE["shop"] == "s1"))
    fit = jssm.fit(MODEL, table, shrink=["price", "offer"])
    assert "['offer'], so it is not shrunk" in caplog.text
    assert fit.model.components[-1].names == ("price",)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jssm.fit(MODEL, TABLE, shrink=["prize"]), "has only .'price', 'offer'."),
        (lambda: jssm.fit(MODEL, TABLE, shrink=True), "must name regressors"),
        (lambda: jssm.fit(MODEL, TABLE[:120], shrink="price"), "3 series at least; got 2"),
        (
            lambda: jssm.fit(LEVEL + jssm.Regression("price", varying=True), TABLE, shrink="price"),
            "constant coefficients",
        ),
        (lambda: jssm.auto(TABLE, exog=["price"], shrink="price"), "auto takes no shrink"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jssm.InputError, match=message):
        call()
