"""What a notebook or a service needs: no compilation, threads, Ctrl-C and progress."""

import concurrent.futures
import io
import signal
import sys
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.batch import padding, runners
from jssm.data import reading
from tests.judge import assert_close

MODELS = [
    jssm.Trend() + jssm.Seasonal(4) + jssm.Noise(),
    jssm.ARIMA((1, 1, 1), (1, 0, 0, 4)),
    jssm.Level() + jssm.Poisson(),
]


def panel(count, steps, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.poisson(50 * np.exp(0.1 * rng.normal(size=(count, steps)).cumsum(1))).astype(float)
    y[1::3, 7] = np.nan
    return y


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_no_length_batch_size_or_horizon_compiles(model, compilations):
    for count, steps, horizon in ((1, 30, 1), (7, 150, 18), (40, 60, 5), (2, 700, 100)):
        fit = jssm.fit(model, panel(count, steps))
        assert np.isfinite(fit.forecast(horizon).mean).all()
    assert not compilations


@pytest.mark.parametrize(("outputs", "padded"), [(3, 512), (100, 256)])
def test_many_outputs_are_not_padded_to_save_a_shape(outputs, padded):
    model = jssm.DynamicFactor(outputs)
    data = reading.read(np.ones((200, outputs)), reading.Needs(outputs=outputs))
    buckets = padding.buckets(data, np.arange(1), model, spare=padding.spare_steps(model, data))
    assert [length for length, _ in buckets] == [padded]


def test_a_whole_analysis_compiles_nothing(compilations):
    fit = jssm.fit(MODELS[0], panel(1, 100)[0])
    assert "Ljung-Box" in fit.summary() and len(fit.components()) == 3
    assert np.isfinite(jssm.auto(panel(20, 80), 4).update(np.full(20, 50)).forecast(6).mean).all()
    assert not compilations


def test_a_large_factor_model_compiles_nothing_and_finds_xlas_optimum(compilations, monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(80, 2)) @ rng.normal(size=(2, 30)) + rng.normal(size=(80, 30))
    y[-3:, :10] = np.nan
    model = jssm.DynamicFactor(30, 2)
    fit = jssm.fit(model, y)
    assert fit.converged and not compilations
    monkeypatch.setattr(runners, "_COMPILATION", 0)
    assert_close(jssm.fit(model, y).loglik, fit.loglik, 1e-8)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_large_work_is_compiled_and_gives_the_same(model, monkeypatch, compilations):
    y = panel(4, 60)
    small = jssm.fit(model, y)
    expected = small.forecast(3).std
    monkeypatch.setattr(runners, "_COMPILATION", 0)
    assert_close(jssm.fit(model, y).loglik, small.loglik, 1e-9)
    assert_close(small.forecast(3).std, expected, 1e-10)
    assert compilations


def test_a_model_that_numpy_cannot_run_is_compiled():
    def build(params):
        var = jnp.fft.rfft(jnp.stack([params["var"], 0.0]))[0].real
        return jssm.System(transition=[[1]], design=[[1]], state_cov=[[var]], obs_cov=[[0]])

    fit = jssm.fit(jssm.Custom(build, {"var": jssm.Param(1.0, lower=0)}), [1, 3, 2, 4])
    assert fit.params["var"] == pytest.approx(3, rel=1e-4)


def test_fits_from_several_threads_give_the_results_of_fits_in_turn():
    def work(seed):
        model = jssm.Level(name=f"fresh{seed % 2}") + jssm.Noise() if seed < 4 else MODELS[seed % 3]
        with jssm.backend("scan" if seed == 3 else "native"):
            fit = jssm.fit(model, panel(30, 50, seed), dtype="f4" if seed == 1 else "f8")
            return fit.loglik, fit.forecast(4).mean, fit.backend

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        together = list(pool.map(work, range(8)))
    np.testing.assert_equal(together, list(map(work, range(8))))


@pytest.mark.parametrize(
    ("backend", "pooled"), [("native", False), ("scan", False), ("native", True)]
)
def test_ctrl_c_stops_a_fit_and_leaves_the_process_usable(backend, pooled, monkeypatch):
    import optax

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    y, model, reports = panel(2, 40), jssm.Level() + jssm.Noise(), []
    before, report = jssm.fit(model, y).loglik, jssm.batch.job.Job.report

    def interrupting(job, count):
        reports.append(threading.current_thread())
        report(job, count)
        if len(reports) % 5000 == 3:  # Again, should a finaliser have swallowed the first.
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    # It moves too slowly ever to end.
    endless = {"optimizer": optax.adam(1e-7), "max_iterations": 10**9, "pooled": pooled}
    with monkeypatch.context() as patch, jssm.backend(backend), pytest.raises(KeyboardInterrupt):
        patch.setattr(jssm.batch.job.Job, "report", interrupting)
        jssm.fit(model, y, **endless)
    for thread in set(reports):
        thread.join()
    np.testing.assert_array_equal(jssm.fit(model, y).loglik, before)


def test_the_bar_shows_while_nothing_has_finished(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def build(params):
        while armed and "0/1" not in sys.stderr.getvalue():  # A slow trace, or compilation.
            time.sleep(0.05)
        return jssm.System(
            transition=[[1]], design=[[1]], state_cov=[[params["var"]]], obs_cov=[[0]]
        )

    armed = False
    model = jssm.Custom(build, {"var": jssm.Param(1.0, lower=0)})
    monkeypatch.setattr(sys, "stderr", Terminal())
    armed = True
    assert jssm.fit(model, [1, 3, 2, 4]).converged and "fit:" in sys.stderr.getvalue()
