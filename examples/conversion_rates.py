"""Daily conversion rates of a simulated shop, through an outage and a broken checkout.

During the outage there are no visits, and so nothing is known of the rate. The week of the broken
checkout is a regressor, so that it does not drag the level down.
"""

import matplotlib.pyplot as plt
import numpy as np

import jssm

rng, days = np.random.default_rng(0), np.arange(180)
usual = -3 + (0.03 * rng.normal(size=180)).cumsum()
broken = (days >= 120) & (days < 127)
visits = rng.poisson(800, 180) * ((days < 60) | (days >= 75))
orders = rng.binomial(visits, 1 / (1 + np.exp(-(usual - broken))))

model = jssm.Level() + jssm.Regression("broken") + jssm.Binomial(trials="visits")
fit = jssm.fit(model, orders, exog={"visits": visits, "broken": broken})
effect = fit.coefficients["broken"]
print(f"The broken checkout changed the log odds by {effect.mean:.1f} ({effect.std:.2f}).")
lower, upper = fit.forecast(1, exog={"visits": [1000], "broken": [0]}).interval(0.9)
print(f"Of tomorrow's 1,000 visits, {lower[0]:.0f} to {upper[0]:.0f} should order.")

level = fit.components()["level"]
truth, rate, low, high = (100 / (1 + np.exp(-x)) for x in (usual, level.mean, *level.interval()))
figure, axis = plt.subplots(figsize=(8, 3.6), layout="constrained")
axis.plot(
    days[visits > 0], 100 * orders[visits > 0] / visits[visits > 0], ".", color="0.6", label="seen"
)
axis.plot(days, truth, color="#d1622b", label="true usual rate")
axis.plot(days, rate, color="#1f6fb2", label="estimate, with its 95% interval")
axis.fill_between(days, low, high, color="#1f6fb2", alpha=0.2, linewidth=0)
axis.set(xlabel="day", ylabel="orders per 100 visits", ylim=(0, None))
axis.legend(frameon=False, ncols=3, loc="lower left")
figure.savefig("conversion_rates.png", dpi=130)
