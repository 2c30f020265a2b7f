import concurrent.futures
import io
import multiprocessing
import os
import socket
import time

import dask
import distributed
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jssm
from tests.judge import assert_close

LEVEL = jssm.Level() + jssm.Noise()
LEVELS, NOISE = np.random.default_rng(0).normal(size=(2, 150, 30))
Y = LEVELS.cumsum(1) + NOISE


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, dashboard_address=None, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


class Counting(concurrent.futures.ThreadPoolExecutor):
    calls = 0

    def submit(self, *call):
        self.calls += 1
        return super().submit(*call)


class EndsAWorker:
    """Dask's executor, but the worker that takes one of the calls is killed while it holds it."""

    def __init__(self, client, calls_before):
        self.client, self.left, self.ended = client, calls_before, None

    def submit(self, function, *arguments):
        self.left -= 1
        if self.left != -1:
            return self.client.get_executor(pure=False).submit(function, *arguments)

        def slowly(*arguments):
            distributed.Variable("busy").set(os.getpid())
            time.sleep(1)
            return function(*arguments)

        future = self.client.get_executor(pure=False).submit(slowly, *arguments)
        self.ended = distributed.Variable("busy").get(timeout=120)
        os.kill(self.ended, 9)
        return future


def test_dask_returns_every_series_though_a_worker_ends_midway(client):
    executor = EndsAWorker(client, calls_before=2)
    found = jssm.backtest(LEVEL, Y, 3, origins=2, executor=executor)
    assert executor.ended and executor.left < -3
    assert_close(found.crps, jssm.backtest(LEVEL, Y, 3, origins=2).crps, 1e-6)


def test_auto_and_its_forecasts_on_dask(client):
    executor, y = client.get_executor(), [*Y[:3], [1.0], [np.nan]]
    there, here = jssm.auto(y, executor=executor), jssm.auto(y)
    assert (there.chosen == here.chosen).all()
    assert_close(there.forecast(3, executor=executor).median, here.forecast(3).median, 1e-6)


@pytest.mark.parametrize(
    "use",
    [
        lambda fit, **on: fit.forecast(3, **on).std,
        lambda fit, **on: fit.update(Y[:, 0]).forecast(3, **on).mean,
        lambda fit, **on: fit.forecast_table(3, **on)["upper_95"].to_numpy(),
        lambda fit, **on: fit.sample_paths(3, 2, **on),
    ],
)
def test_an_executor_does_the_forecasts_and_changes_none(use):
    fit = jssm.fit(LEVEL, [*Y[1:], [np.inf]])
    with Counting() as executor:
        np.testing.assert_allclose(use(fit, executor=executor), use(fit), rtol=1e-12)
    assert executor.calls


def test_what_is_no_executor_is_refused():
    with pytest.raises(TypeError, match="executor must be"):
        jssm.fit(LEVEL, Y).forecast(1, executor="tcp://127.0.0.1:8786")


def test_closures_reach_a_process_pool():
    def setup(log_weight):
        return {"penalty": lambda params: jnp.exp(log_weight) * params["level.var"]}

    options = {"optimizer": optax.adam(0.1), "penalty": lambda params: params["level.var"]}
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fit = jssm.fit(LEVEL, Y[:2], executor=pool, **options)
        tuned = jssm.tune(LEVEL, Y[:2], setup, 0.0, horizon=3, steps=1, executor=pool)
    assert_close(tuned.losses, jssm.tune(LEVEL, Y[:2], setup, 0.0, horizon=3, steps=1).losses)
    assert fit.converged.all()
    assert_close(fit.params, jssm.fit(LEVEL, Y[:2], **options).params, 1e-6)


def test_a_pool_and_tuning_run_on_dask(client):
    executor, y = client.get_executor(), Y[:8]
    pooled = jssm.fit(LEVEL, y, pooled=True, executor=executor)
    assert_close(pooled.params, jssm.fit(LEVEL, y, pooled=True).params, 1e-9)

    def setup(log_var):
        return {"fixed": {"noise.var": jnp.exp(log_var)}}

    # In logs, the first loss is that of each series' own fit and forecast.
    tuned = jssm.tune(
        LEVEL, np.exp(y[:1]), setup, 0.0, horizon=3, steps=0, transform="log", executor=executor
    )
    forecast = jssm.fit(LEVEL, y[0, :-3], fixed={"noise.var": 1.0}).forecast(3)
    unit = np.diff(y[0, :-3]).std()
    densities = stats.norm.logpdf(y[0, -3:] / unit, forecast.mean / unit, forecast.std / unit)
    assert tuned.losses[0] == pytest.approx(-densities.mean(), rel=1e-4)


def test_the_command_works_on_the_cluster_at_an_address(client, run):
    line = "forecast flow.csv -m level+noise -n 2"
    with distributed.get_task_stream(client) as tasks:
        code, out, _ = run(line, "--dask", client.scheduler.address)
    assert code == 0 and len(tasks.data) >= 2
    here, there = (pd.read_csv(io.StringIO(x))["forecast"] for x in (run(line)[1], out))
    np.testing.assert_allclose(there, here, rtol=1e-6)


def test_the_command_names_an_address_where_no_scheduler_listens(run):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": 0.2}):
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        code, _, err = run("fit flow.csv --dask", address)
    assert code == 1 and f"no scheduler at '{address}'" in err
