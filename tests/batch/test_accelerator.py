"""The path that a GPU takes, run on a CPU that jssm is told is an accelerator."""

import concurrent.futures
import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.batch import applying, devices, programs, shortage, transfers
from jssm.batch.job import Job, Settings
from jssm.batch.runners import Work
from jssm.batch.searches import pooling, resident
from tests.batch import traffic
from tests.judge import assert_close

LEVEL = jssm.Level() + jssm.Noise()
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(40, 20)).cumsum(1) + RNG.normal(size=(40, 20))
Y[3] = np.nan
NO_MEMORY = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 64 bytes."


@pytest.fixture(autouse=True)
def _forget_shortages(monkeypatch):
    monkeypatch.setattr(shortage, "_widest", {})


@contextlib.contextmanager
def accelerator():
    with pytest.MonkeyPatch.context() as patch, jssm.backend("scan"):
        patch.setattr(devices, "are_accelerators", lambda: True)
        with jax.transfer_guard("disallow"):
            yield


def results(y=Y, **options):
    fit = jssm.fit(LEVEL, y, **options)
    return fit.loglik, fit.params, fit.converged, fit.forecast(2).mean


def fix_noise(log_var):
    return {"fixed": {"noise.var": jnp.exp(log_var)}}


def round_widths(monkeypatch):
    """Return a list that gets the width of each round."""
    widths, call = [], programs.Program.__call__

    def recorded(program, *arguments):
        if program is resident._advance:
            widths.append(arguments[1])
        return call(program, *arguments)

    monkeypatch.setattr(programs.Program, "__call__", recorded)
    return widths


def run_short(monkeypatch, when, widest=16):
    """Let any round, or any chunk of other work, fail if it is wider. Return the failures."""
    failures, pending = [], []
    call, compile_, fetched = programs.Program.__call__, programs.Program.compile, transfers.fetched

    def is_too_wide(program, arguments):
        if program is resident._advance:
            return arguments[1] > widest
        return program.__name__ == "compiled" and jax.tree.leaves(arguments[1])[0].shape[0] > widest

    def fail(program):
        failures.append(program.__name__)
        raise jax.errors.JaxRuntimeError(NO_MEMORY)

    def failing_compile(program, *arguments):
        if when == "compiled" and is_too_wide(program, arguments):
            fail(program)
        return compile_(program, *arguments)

    def failing_call(program, *arguments):
        result = call(program, *arguments)  # This uses up the arrays that are donated.
        if is_too_wide(program, arguments):
            pending.append(program) if when == "awaited" else fail(program)
        return result

    monkeypatch.setattr(programs.Program, "compile", failing_compile)
    monkeypatch.setattr(programs.Program, "__call__", failing_call)
    monkeypatch.setattr(
        transfers, "fetched", lambda x: fail(pending.pop()) if pending else fetched(x)
    )
    return failures


def test_only_a_count_crosses_between_rounds_and_a_second_fit_compiles_nothing(compilations):
    y = Y.copy()
    y[5, 9] = np.nan  # This one falls back to the filter.
    expected = results(y)
    with accelerator(), traffic.of_rounds() as crossed:
        assert_close(results(y), expected, 1e-8)
        compilations.clear()
        results(y[:-4, :-2])
    assert len(crossed) > 4 and set(crossed) == {(0, 1)}
    assert not compilations


def test_a_users_start_shares_the_round_of_the_usual_ones():
    def known_rounds():
        return {key for key in programs._caches["scan"]._values if key[0] is resident._advance}

    start = {"level.var": 1.0, "noise.var": 1.0}
    expected = results(start=start)
    with accelerator():
        results()
        before = known_rounds()
        assert_close(results(start=start), expected, 1e-8)
    assert not [key for key in known_rounds() - before if key[1][1] == 64]


def test_the_last_searches_take_a_narrower_round(monkeypatch):
    monkeypatch.setattr(resident, "_LARGE_CHUNK_FLOATS", 1)
    widths, expected = round_widths(monkeypatch), results()
    with accelerator():
        assert_close(results(), expected, 1e-8)
    assert widths == sorted(widths, reverse=True) and set(widths) == {64, 4}


@pytest.mark.parametrize("when", ["compiled", "called", "awaited"])
def test_a_shortage_narrows_the_chunks_for_good_and_changes_no_result(when, monkeypatch, capsys):
    with accelerator():
        expected = results()
        failures = run_short(monkeypatch, when)
        assert_close(results(progress=True), expected, 1e-10)
        assert set(failures) == {"_advance", "compiled"}
        assert "40/40" in capsys.readouterr().err.split("\r")[-1]
        failures.clear()
        assert_close(results(), expected, 1e-10)
        assert not failures


def test_a_program_that_would_not_fit_is_never_run(monkeypatch):
    needs, require_room = [], shortage.require_room
    monkeypatch.setattr(shortage, "require_room", lambda x: needs.append(x) or require_room(x))
    with accelerator():
        expected = jssm.fit(LEVEL, Y).loglik
        of_widest = needs[0].memory_analysis()
        memory = (of_widest.temp_size_in_bytes + of_widest.argument_size_in_bytes) // 2
        monkeypatch.setattr(devices, "memory_bytes", lambda: memory)
        widths = round_widths(monkeypatch)
        assert_close(jssm.fit(LEVEL, Y).loglik, expected, 1e-10)
    assert set(widths) == {16}


def test_tune_goes_on_in_narrower_chunks(monkeypatch):
    expected = jssm.tune(LEVEL, Y, fix_noise, 0.0, horizon=2, steps=2)
    failures = run_short(monkeypatch, "compiled")
    with accelerator():
        assert_close(jssm.tune(LEVEL, Y, fix_noise, 0.0, horizon=2, steps=2), expected, 1e-8)
    assert set(failures) == {"_advance", "compiled"}


def test_a_pool_goes_on_in_narrower_chunks(monkeypatch):
    widths, advance = [], pooling._advance

    def failing(estimator, *arrays):
        widths.append(estimator.problem.form.width)
        result = advance(estimator, *arrays)
        if widths[-1] > 16:
            raise jax.errors.JaxRuntimeError(NO_MEMORY)
        return result

    with accelerator():
        expected = jssm.fit(LEVEL, Y, pooled=True).params
        failing.compile = advance.compile
        monkeypatch.setattr(pooling, "_advance", failing)
        assert_close(jssm.fit(LEVEL, Y, pooled=True).params, expected, 1e-8)
    assert widths[0] == 40 and set(widths[1:]) == {4}


def enormous(_, x):
    return jnp.sort(x * jnp.arange(2.0**44))[5]


def test_a_series_that_does_not_fit_alone_is_named_as_the_cause():
    buckets, arguments = [(1, np.arange(3))], lambda rows, _: (1.0 * rows,)
    failure = pytest.raises(MemoryError, match=r"even one series.*The cause: RESOURCE_EXHAUSTED")
    with accelerator(), Job(3, "", Settings()) as job, failure:
        list(applying.over_buckets(job, Work(enormous, None), buckets, arguments, lambda _: 1))
    assert not shortage._widest


def test_another_error_is_not_taken_for_a_shortage():
    def attempt(width):
        raise jax.errors.JaxRuntimeError(f"INVALID_ARGUMENT: at {width}")

    with pytest.raises(jax.errors.JaxRuntimeError, match="at 64"):
        shortage.narrowing(shortage.Task(None, Y), 64, attempt)


def test_threads_and_executors_inherit_the_guard(monkeypatch):
    levels, narrowing = [], shortage.narrowing

    def recorded(*arguments):
        levels.append(transfers.Guard.current())
        return narrowing(*arguments)

    monkeypatch.setattr(shortage, "narrowing", recorded)
    with jax.transfer_guard("disallow"), concurrent.futures.ThreadPoolExecutor(1) as executor:
        jssm.fit(LEVEL, Y), jssm.fit(LEVEL, Y, executor=executor)
    assert len(levels) > 1 and set(levels) == {("disallow",) * 3}


def test_no_call_computes_with_jax_outside_its_programs():
    priors = {"noise.var": jssm.InverseGamma(2, 1)}
    with jax.transfer_guard("disallow"):
        assert jssm.fit(LEVEL, Y[:3], priors=priors).converged.all()
        assert jssm.fit(LEVEL, Y[:3], method="em").converged.all()
        assert jssm.fit(LEVEL, Y[:3], pooled=["noise.var"]).converged.all()
        assert np.isfinite(jssm.auto(Y[:3]).forecast(2).mean).all()


def test_a_model_that_is_made_under_the_guard_is_the_same():
    def build(p):
        return jssm.System(transition=[[1]], design=[[1]], state_cov=[[p["q"]]], obs_cov=[[1]])

    def models():
        arrays = {"transition": [[1]], "design": [[1]], "state_cov": [[np.nan]], "obs_cov": [[1]]}
        return (
            jssm.Custom(build, {"q": jssm.Param(1.0, lower=0)}),
            jssm.LinearGaussian(**arrays, inputs=["x"], obs_effects=[[np.nan]]),
        )

    with jax.transfer_guard("disallow"):
        guarded = models()
    assert guarded == models()


def test_first_widths_follow_an_accelerators_memory(monkeypatch):
    class Device:
        platform = "gpu"

        def __init__(self, size):
            self.memory_stats = lambda: {"bytes_limit": size}

    monkeypatch.setattr(devices, "local", lambda: [Device(2**33), Device(2**34)])
    sizes = [(10**6, 2**10), (10**6, 2**21), (8000, 2**10), (5, 1)]
    assert [devices.width(*size) for size in sizes] == [65536, 4096, 2048, 4]
