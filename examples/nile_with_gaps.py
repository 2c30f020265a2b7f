"""The flow of the Nile (Cobb 1978), with two spans of twenty years taken out and filled in."""

import numpy as np
from statsmodels.datasets import nile

import jssm

flow = nile.load_pandas().data["volume"].to_numpy(float)
gaps = np.r_[20:40, 60:80]
y = flow.copy()
y[gaps] = np.nan

fit = jssm.fit(jssm.Level() + jssm.Noise(), y)
print(fit.summary())

lower, upper = fit.impute().interval(0.9)
inside = (lower[gaps] <= flow[gaps]) & (flow[gaps] <= upper[gaps])
print(f"\n90% intervals hold {inside.sum()} of the {len(gaps)} values that were taken out.")
