"""Memory maps and resident memory of one process, over many calls on data of ever new shapes."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.fitting import simulated
from benchmarks.harness import header, measure, row

CALLS = {"native": 1000, "scan": 120}  # The scan compiles several programs for each.


def held():
    """Return the process's memory maps and resident GiB. It needs Linux."""
    resident = int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])
    return Path("/proc/self/maps").read_text().count("\n"), resident / 2**20


class Case(NamedTuple):
    """The data of one call, with a model and a horizon."""

    y: np.ndarray
    period: int
    steps: int
    model: object

    @classmethod
    def drawn(cls, rng):
        import jssm

        period = int(rng.choice([2, 4, 5, 7, 12, 24]))
        count, length = 2 + int(10 ** rng.uniform(0, 2.3)), int(10 ** rng.uniform(1.8, 2.6))
        y = 100 + simulated(count, length, period)
        y[rng.random(y.shape) < rng.choice([0, 0.1])] = np.nan
        models = [
            jssm.Level() + jssm.Noise(),
            jssm.Trend() + jssm.Seasonal(period) + jssm.Noise(),
            jssm.ARIMA((0, 1, 1), (0, 1, 1, period)),
        ]
        return cls(y, period, int(rng.integers(1, 20)), models[rng.integers(3)])

    def fit(self, **options):
        import jssm

        return jssm.fit(self.model, self.y, **options)


def jobs():
    """Return each kind of call by name, as a function of a `Case`."""
    import jax

    import jssm

    def tune(case):
        def setup(log_var):
            return {"fixed": {"noise.var": jax.numpy.exp(log_var)}}

        jssm.tune(jssm.Level() + jssm.Noise(), case.y, setup, 0.0, horizon=case.steps, steps=2)

    def shrink(case):
        price = np.sin(np.arange(case.y.size)).reshape(case.y.shape)
        jssm.fit(
            case.model + jssm.Regression("price"), case.y, exog={"price": price}, shrink=["price"]
        )

    def regimes(case):
        model = jssm.Switching(jssm.ARIMA((0, 0, 0), constant=True), 2, ["arima.mean"])
        jssm.fit(model, np.diff(case.y)).regimes()

    def interpolate(case):
        times = np.arange(case.y.shape[1]) ** 1.1
        fit = jssm.fit(jssm.Matern(1.5) + jssm.Noise(), case.y - 100, times=times)
        fit.interpolate(np.linspace(0, 50, case.steps))

    def update(case):
        fit = case.fit().update(np.full((len(case.y), case.steps), 100))
        fit.update_table(), fit.forecast(1)

    return {
        "forecast": lambda case: case.fit().forecast(case.steps).interval(),
        "components": lambda case: case.fit().components(),
        "update": update,
        "paths": lambda case: case.fit().sample_paths(case.steps, 10),
        "summary": lambda case: case.fit().summary(),
        "auto": lambda case: jssm.auto(case.y, case.period).forecast(case.steps).interval(),
        "total": lambda case: case.fit().total(case.steps, across="both").quantile(0.9),
        "explain": lambda case: case.fit().explain(case.steps),
        "pool": lambda case: case.fit(pooled=True).residuals(),
        "events": lambda case: case.fit().events_table(),
        "refit": lambda case: case.fit().refit(np.hstack([case.y, case.y[:, -1:]])),
        "shrink": shrink,
        "impact": lambda case: jssm.impact(case.y[:4], at=case.y.shape[1] - case.steps, treated=0),
        "regimes": regimes,
        "interpolate": interpolate,
        "tune": tune,
    }


def calls(backend):
    import jssm

    rng, kinds = np.random.default_rng(0), list(jobs().values())

    def one(index):
        with jssm.backend(backend):
            kinds[index % len(kinds)](Case.drawn(rng))
        return held()

    return lambda: [one(index) for index in range(CALLS[backend])]


def main(*backends):
    for backend in backends or CALLS:
        after = np.array(measure(calls, backend).result)
        header(f"{len(after):,} mixed calls, {backend}", "calls", "most maps", "most GiB")
        for numbers in np.array_split(np.arange(len(after)), 10):
            maps, memory = after[numbers].max(0)
            row(f"{numbers[0] + 1} to {numbers[-1] + 1}", int(maps), memory)
