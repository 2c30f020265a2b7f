"""`jssm.auto` and `jssm.auto_arima` on the test parts of public panels, beside statsforecast."""

import warnings

from benchmarks import panels
from benchmarks.harness import CORES, header, measure, row

# statsforecast's usual choice, and its seasons.
PEERS = {
    "m4_hourly": ("MSTL", [24, 168]),
    "m4_weekly": ("MSTL", [52]),
    "nn5_daily": ("AutoETS", 7),
    "carparts": ("AutoETS", 12),
    "M3 monthly": ("AutoETS", 12),
    "M3 quarterly": ("AutoETS", 4),
    "M3 yearly": ("AutoETS", 1),
    "Tourism monthly": ("AutoETS", 12),
}


def jssm(function, table, horizon):
    import jssm

    def run():
        forecast = getattr(jssm, function)(table).forecast(horizon)
        return forecast.median, *forecast.interval(0.95)

    return run


def statsforecast(name, seasons, table, freq, horizon):
    from statsforecast import StatsForecast, models

    # It takes no missing values.
    table = table.assign(y=table.groupby("unique_id")["y"].transform(lambda y: y.ffill().bfill()))
    model, fallback = getattr(models, name)(season_length=seasons), models.Naive()
    peer = StatsForecast([model], freq, n_jobs=CORES, fallback_model=fallback)

    def run():
        found = peer.forecast(horizon, table, level=[95])
        return [found[name + x].to_numpy().reshape(-1, horizon) for x in ("", "-lo-95", "-hi-95")]

    return run


def compare(name, function, peer, stride=1):
    if not (series := panels.whole(name)):
        return
    freq, horizon, _ = panels.PANELS[name]

    def scored(series, prepare, *before, after=()):
        table = panels.dated(name, [y[:-horizon] for y in series])
        timing = measure(prepare, *before, table, *after, horizon)
        with warnings.catch_warnings(action="ignore"):
            mase, coverage = panels.scores(name, series, *timing.result)
        return timing, f"{mase:.3f}", f"{coverage:.1%}"

    ours, *scores = scored(series, jssm, function)
    theirs, *their_scores = scored(series[::stride], statsforecast, *peer, after=[freq])
    seconds = theirs.cold + theirs.warm * (len(series) / len(series[::stride]) - 1)
    label = peer[0] + f", from {len(series[::stride])}" * (stride > 1)
    if stride > 1:
        sample = panels.scores(name, series[::stride], *(x[::stride] for x in ours.result))[0]
        their_scores[0] += f" (jssm: {sample:.3f})"
    cells = *scores, ours.cold, ours.memory, label, *their_scores, seconds, seconds / ours.cold
    row(f"{name}, {len(series):,}", *cells)


def main(*names):
    columns = "MASE", "coverage", "cold, s"
    header("Fit and forecast", "panel", *columns, "GiB", "peer", *columns, "ratio")
    for name in (name for name in PEERS if not names or name in names):
        compare(name, "auto", PEERS[name])
    if not names or "arima" in names:
        compare("M3 monthly", "auto_arima", ("AutoARIMA", 12), stride=10)
