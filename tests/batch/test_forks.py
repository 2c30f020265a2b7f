import concurrent.futures
import faulthandler
import multiprocessing
import multiprocessing.pool
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jssm
from jssm.batch import forks

LEVEL = jssm.Level() + jssm.Noise()
Y = np.random.default_rng(0).normal(size=(2, 30)).cumsum(1)
pytestmark = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="There is no fork."
)


class Wrapped:
    def __init__(self, pool):
        self.pool = pool

    def submit(self, *call):
        raise AssertionError("No work may be sent.")


def pool_of(method):
    return concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context(method))


@pytest.mark.parametrize("wrap", [lambda pool: pool, Wrapped])
def test_every_entry_point_refuses_an_executor_that_forks(wrap):
    results = jssm.fit(LEVEL, Y), jssm.auto([[np.inf]])
    calls = [
        lambda **on: jssm.fit(LEVEL, Y, **on),
        lambda **on: jssm.auto(Y, **on),
        lambda **on: jssm.auto_arima(Y, **on),
        lambda **on: jssm.backtest(LEVEL, Y, 2, **on),
    ]
    methods = "forecast", "forecast_table", "sample_paths"
    with pool_of("fork") as pool:
        for call in calls:
            with pytest.raises(ValueError, match="spawn"):
                call(executor=wrap(pool))
        for method in (getattr(result, name) for result in results for name in methods):
            with pytest.raises(ValueError, match="spawn"):
                method(2, executor=wrap(pool))


def test_other_pools_are_let_through():
    with pool_of("spawn") as a, pool_of("forkserver") as b, multiprocessing.pool.ThreadPool(1) as c:
        assert [forks.refuse_forking(x) for x in (a, b, Wrapped(c))] == [None] * 3


def test_a_forked_child_answers_or_refuses():
    """In a new process, since a fork would also copy the locks that other tests' threads hold."""
    program = "from tests.batch.test_forks import fork_after_a_fit; fork_after_a_fit()"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[2])


def fork_after_a_fit():
    fit, context = jssm.fit(LEVEL, Y), multiprocessing.get_context("fork")
    fit.sample_paths(2, 2)
    calls = [
        lambda: jssm.fit(LEVEL, Y).status.tolist(),
        lambda: fit.sample_paths(2, 2),
        lambda: jssm.loglik(LEVEL.system({"level.var": 1.0, "noise.var": 1.0}), np.ones(317)),
    ]
    receiver, sender = context.Pipe(duplex=False)

    def child():
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        faulthandler.enable()
        faulthandler.register(signal.SIGALRM, chain=True)
        signal.alarm(120)  # A hang then ends the child, and fails the test.
        for call in calls:
            try:
                sender.send(str(call()))
            except RuntimeError as error:
                sender.send(str(error))

    time.sleep(1)  # A thread that is still winding down may hold a lock, which the fork would copy.
    process = context.Process(target=child)
    process.start()
    sender.close()
    answer, *refusals = (receiver.recv() for _ in calls)
    process.join()
    assert all("spawn" in text for text in refusals)
    assert "converged" in answer if fit.backend == "native" else "spawn" in answer
