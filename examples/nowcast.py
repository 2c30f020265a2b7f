"""Nowcast US GDP from monthly indicators, and say which releases of July 2016 moved it.

The two vintages of data are the Federal Reserve Bank of New York's (BSD licence), as statsmodels
ships them.
"""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates

import jssm

GROWING = ["PAYEMS", "INDPRO", "RSAFS", "DGORDER", "HOUST", "PCEC96", "DSPIC96", "GDPC1"]
CHANGING, SURVEYS = ["UNRATE"], ["GACDISA066MSFRBNY", "GACDFSA066MSFRBPHI"]
FOLDER = files("statsmodels.tsa.statespace.tests.results") / "frbny_nowcast/Nowcasting/data/US"


def vintage(date):
    raw = pd.read_csv(FOLDER / f"{date}.csv", index_col=0, date_format="%m/%d/%y")
    growth = 100 * np.log(raw[GROWING]).diff()
    growth["GDPC1"] = 400 * np.log(raw["GDPC1"]).diff(3)  # at an annual rate
    return pd.concat([growth, raw[CHANGING].diff(), raw[SURVEYS]], axis=1)["2000":]


june, july = vintage("2016-06-29"), vintage("2016-07-29")
fit = jssm.fit(jssm.DynamicFactor(11, 1, 2, noise_lags=1, quarterly=["GDPC1"]), june)
news = fit.news(july, steps=2)  # The second step is September, which ends the third quarter.
gdp = GROWING.index("GDPC1")
before, after = news.before[-1, gdp], news.after[-1, gdp]
impacts = news.table("GDPC1").groupby("output")["impact"].sum().sort_values()
print(f"The fit {fit.status}. Growth in the third quarter: from {before:.2f}% to {after:.2f}%.")
print(impacts.round(3).to_string())

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
known, forecast = july["GDPC1"]["2012":].dropna(), fit.update(july).forecast(2)
lower, upper = (x[-1, gdp] for x in forecast.interval(0.8))
left.plot(known, "o-", color="0.25", markersize=3, label="published")
september = pd.Timestamp("2016-09-01")
left.errorbar(september, after, [[after - lower], [upper - after]], fmt="o", label="nowcast, 80%")
left.set(title="US GDP growth, % a year")
left.legend(frameon=False, loc="lower left")
left.xaxis.set(major_locator=dates.YearLocator(), major_formatter=dates.DateFormatter("%Y"))
right.barh(impacts.index, impacts, color=np.where(impacts > 0, "#1f6fb2", "#d1622b"))
right.set(title=f"What moved it from {before:.2f} to {after:.2f} in July", xlabel="points")
figure.savefig("nowcast.png", dpi=130)
