"""A trend with annual and half-year cycles, simulated at uneven times with known error sizes."""

import numpy as np

import jssm

rng = np.random.default_rng(0)
years = np.sort(rng.uniform(2003, 2015, 120))
errors = rng.uniform(0.5, 2, 120)
y = (
    3 * (years - 2003)
    + 4 * np.sin((years - 2003) / 2)
    + 10 * np.cos(2 * np.pi * years - 1)
    + 3 * np.cos(4 * np.pi * years)
    + errors * rng.normal(size=120)
)

model = (
    jssm.Trend(level_var=0)
    + jssm.Cycle(1, name="annual")
    + jssm.Cycle(0.5, name="half")
    + jssm.Noise()
)
fit = jssm.fit(model, y, times=years, relative_var=errors**2)
print(fit)

slope, annual = fit.mean_slope(2005, 2010), fit.cycle("annual")
print(f"\nMean slope, 2005 to 2010: {slope.mean:.2f} +- {slope.std:.2f} a year")
print(f"Last annual amplitude: {annual.amplitude.mean[-1]:.1f} +- {annual.amplitude.std[-1]:.1f}")
print(f"Last annual phase: {annual.phase.mean[-1]:.2f} +- {annual.phase.std[-1]:.2f} radians")
