"""Memory maps and resident memory of one process, over many calls on data of ever new shapes."""

from pathlib import Path

import numpy as np

from benchmarks.fitting import simulated
from benchmarks.harness import header, measure, row


def held():
    """Return the process's memory maps and resident GiB. It needs Linux."""
    resident = int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0])
    return Path("/proc/self/maps").read_text().count("\n"), resident / 2**20


def panel(rng):
    period = int(rng.choice([2, 4, 5, 7, 12, 24]))
    y = 100 + simulated(int(10 ** rng.uniform(0, 2.3)), int(10 ** rng.uniform(1.8, 2.6)), period)
    y[rng.random(y.shape) < rng.choice([0, 0.1])] = np.nan
    return y, period, int(rng.integers(1, 40))


def calls(backend, count, automatic_every):
    import jssm

    rng = np.random.default_rng(0)
    uses = [
        lambda fit, steps: fit.forecast(steps).interval(),
        lambda fit, steps: fit.components(),
        lambda fit, steps: fit.update(np.full((len(fit.status), steps), 100)).forecast(1),
        lambda fit, steps: fit.sample_paths(steps, 10),
        lambda fit, steps: fit.residuals(),
    ]

    def one(index):
        y, period, steps = panel(rng)
        models = [
            jssm.Level() + jssm.Noise(),
            jssm.Trend() + jssm.Seasonal(period) + jssm.Noise(),
            jssm.ARIMA((0, 1, 1), (0, 1, 1, period)),
        ]
        with jssm.backend(backend):
            if index % automatic_every == 0:
                jssm.auto(y, period).forecast(steps)
            else:
                uses[index % 5](jssm.fit(models[index % 3], y, pooled=index % 17 == 0), steps)
        return held()

    return lambda: [one(index) for index in range(count)]


def main(*backends):
    for backend in backends or ("native", "scan"):
        maps, memory = measure(calls, backend, 12, 1).result[-1]
        header(f"auto and forecast on 12 panels, {backend}", "maps", "GiB")
        row(maps, memory)
        after = np.array(measure(calls, backend, 200, 20).result)
        header(f"200 mixed calls, {backend}", "calls", "most maps", "most GiB")
        for end in range(25, 201, 25):
            maps, memory = after[end - 25 : end].max(0)
            row(f"{end - 24} to {end}", int(maps), memory)
