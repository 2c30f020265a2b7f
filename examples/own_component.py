"""A component of your own: the effect of advertising, which lingers and fades."""

import dataclasses

import numpy as np

import jssm


@dataclasses.dataclass(frozen=True)
class Adstock(jssm.Component):
    """stock[t+1] = retention * stock[t] + effect * spend[t] + noise."""

    retention: float | None = None
    effect: float | None = None
    var: float | None = None
    name: str = "adstock"

    states = 1
    diffuse_states = 0  # so it starts in its stationary distribution
    regressor_names = ("spend",)

    def constraints(self):
        retention = jssm.Param(0.5, lower=0, upper=1)
        return {"retention": retention, "effect": jssm.Param(1.0), "var": jssm.Variance()}

    def block(self, params, inputs):
        return jssm.Block(
            transition=[[params["retention"]]],
            design=[1],
            state_cov=[[params["var"]]],
            state_intercept=params["effect"] * inputs.exog["spend"][:, None],
        )


rng = np.random.default_rng(0)
spend = np.r_[0, rng.exponential(size=119) * (rng.random(119) < 0.2)]
lingering = np.convolve(spend, np.r_[0, 5 * 0.7 ** np.arange(60)])[:120]
sales = 100 + 0.2 * rng.normal(size=120).cumsum() + lingering + 0.5 * rng.normal(size=120)

fit = jssm.fit(jssm.Level() + Adstock(var=0) + jssm.Noise(), sales, exog={"spend": spend})
fit.save("sales.jssm")
fit = jssm.load("sales.jssm")  # finds Adstock among the classes that are defined

print(f"A step keeps {fit.params['adstock.retention']:.1f} of the effect.")
print(f"Advertising added {fit.components()['adstock'].mean.sum():.0f} to sales.")
print("After a campaign of 3:", fit.forecast(4, exog={"spend": [3, 0, 0, 0]}).mean.round(1))
