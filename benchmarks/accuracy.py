"""`jssm.auto` on the test parts of ten public sets, beside the published scores of other models."""

import numpy as np

from benchmarks import panels, scoring
from benchmarks.harness import header, row
from benchmarks.ratios import ROOT

PLOT = ROOT / "docs/calibration.png"
# The MASE and WQL of the seasonal naive forecast, of TiRex and of Chronos-2, as GIFT-Eval and
# fev-bench publish them.
PUBLISHED = {
    "air_quality_hourly": [(1.4425, 0.46087), (1.1062, 0.28902), (1.0206, 0.26267)],
    "carparts": [(1.2015, 1.7217), (0.84695, 0.99518), (0.83598, 0.96605)],
    "covid_deaths": [(46.912, 0.12672), (34.09, 0.032042), (32.539, 0.03478)],
    "epf_np": [(1.7613, 0.069189), (1.2226, 0.043815), (0.85019, 0.029724)],
    "ett_hourly": [(1.3227, 0.25971), (1.1178, 0.19239), (1.126, 0.19294)],
    "hospital": [(0.92053, 0.062488), (0.75587, 0.050712), (0.73991, 0.050964)],
    "m4_hourly": [(1.1932, 0.037573), (0.72217, 0.020157), (0.78842, 0.023216)],
    "m4_weekly": [(2.7773, 0.06087), (1.9899, 0.036651), (2.0263, 0.036744)],
    "pasta_weekly": [(1.1617, 0.92601), (0.75668, 0.36753), (0.75393, 0.36486)],
    "saugeen_daily": [(3.4131, 0.58501), (2.9996, 0.35754), (2.9834, 0.34936)],
}


def on_test_part(name):
    panel = panels.PANELS[name]
    return scoring.forecasts(name, panel.horizon * np.arange(panel.windows, 0, -1))


def shares_below(found):
    """Return the shares of values under each quantile, and of those at or under it."""
    seen = ~np.isnan(found.actual)
    actual, quantiles = found.actual[seen], found.quantiles[:, seen]
    return (actual < quantiles).mean(1), (actual <= quantiles).mean(1)


def draw(shares):
    """Draw each set's shares against the probabilities. Ties, as of counts, make a band."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        2, 5, figsize=(10.5, 4.8), sharex=True, sharey=True, layout="constrained"
    )
    for axis, (name, (under, at_most)) in zip(axes.flat, shares.items(), strict=False):
        axis.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
        axis.fill_between(scoring.PROBABILITIES, under, at_most, color="#1f6fb2", alpha=0.2, lw=0)
        for ends in (under, at_most):
            axis.plot(scoring.PROBABILITIES, ends, ".-", color="#1f6fb2", linewidth=1)
        axis.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1], aspect="equal")
        axis.set_title(name, fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("the probability of the quantile", fontsize=10)
    figure.supylabel("the share of test values below it", fontsize=10)
    figure.savefig(PLOT, dpi=100)
    print(f"\nDrew {PLOT.relative_to(ROOT)}.")


def print_row(label, ratios, covers):
    row(label, *("{:.3f}, {:.3f}".format(*x) for x in ratios), "{:.0%}, {:.0%}".format(*covers))


def main(*chosen):
    names = [name for name in chosen or PUBLISHED if panels.whole(name)]
    title = "MASE and WQL, over the seasonal naive forecast's"
    header(title, "set", "jssm", "TiRex", "Chronos-2", "80% and 95% cover")
    ratios, covers, shares = [], [], {}
    for name in names:
        found, (naive, *others) = on_test_part(name), PUBLISHED[name]
        ours, shares[name] = scoring.scores(name, found), shares_below(found)
        ratios.append(np.array([(ours.mase, ours.wql), *others]) / naive)
        covers.append((ours.cover_80, ours.cover_95))
        print_row(name, ratios[-1], covers[-1])
    if len(names) == len(PUBLISHED):
        print_row("all ten", np.exp(np.log(ratios).mean(0)), np.mean(covers, axis=0))
        draw(shares)
