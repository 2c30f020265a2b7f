"""`jssm.auto` and `jssm.auto_arima` on the test parts of public panels, beside statsforecast."""

import warnings

from benchmarks import panels, ratios
from benchmarks.harness import CORES, measure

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
LABELS = {
    "m4_hourly": "M4 hourly",
    "m4_weekly": "M4 weekly",
    "nn5_daily": "NN5",
    "carparts": "car parts",
}
ON_THE_SCAN = "M3 monthly", "nn5_daily"  # It takes minutes there, mostly to compile.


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
    (freq, horizon, *_), sample = panels.PANELS[name], series[::stride]

    def table(series):
        return panels.dated(name, [y[:-horizon] for y in series])

    def scored(series, result):
        with warnings.catch_warnings(action="ignore"):
            return "{:.3f}, {:.1%}".format(*panels.scores(name, series, *result))

    on_scan = function == "auto" and name in ON_THE_SCAN
    ours = ratios.measure(jssm, function, table(series), horizon, repeats=1, scan=on_scan)
    theirs = measure(statsforecast, *peer, table(sample), freq, horizon, repeats=1)
    scores = [scored(series, ours[0].result), scored(sample, theirs.result)]
    if stride > 1:
        scores[1] += f"; jssm there {scored(sample, [x[::stride] for x in ours[0].result])}"
    label, sizes = f"{function}, {LABELS.get(name, name)}", (len(sample), len(series))
    ratios.row(label, ours, peer[0], theirs, ours[0].memory, *scores, sample=sizes)


def main(*names):
    ratios.header("Fit and forecast", "GiB", "MASE, coverage", "the peer's")
    for name in (name for name in PEERS if not names or name in names):
        compare(name, "auto", PEERS[name])
    if not names or "arima" in names:
        compare("M3 monthly", "auto_arima", ("AutoARIMA", 12), stride=20)
