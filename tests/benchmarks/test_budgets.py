"""What `make launches` covers, how it judges, and what `make budgets` writes."""

import jax
import numpy as np
import pytest

from benchmarks.launches import a100, check, programs, records, refresh
from benchmarks.launches.budgets import BUDGETS, CEILINGS, Cost
from jssm.estimation.estimator import Estimator, Screening

ROW = "gradient", "float64"


def test_every_program_has_a_budget_and_a_row_in_the_manual():
    assert {name for name, _ in BUDGETS} == set(programs.PROGRAMS)
    refresh.with_figures(refresh.PAGE.read_text(), BUDGETS, ["0.1"])


def test_no_budget_is_above_its_ceiling():
    for row, ceilings in CEILINGS.items():
        assert all(getattr(BUDGETS[row], what) <= most for what, most in ceilings.items())


def test_every_estimator_that_takes_steps_has_a_round():
    kinds = {kind for kind in Estimator.__subclasses__() if kind.__module__.startswith("jssm.")}
    rounds = [each.args for name, each in programs.PROGRAMS.items() if name.startswith("round")]
    counted = {type(programs.method_of(*each, np.dtype(float))[0]) for each in rounds}
    assert counted == kinds - {Screening}


def test_rows_are_chosen_by_program_by_type_or_by_both():
    assert check.rows_named([]) == check.rows_named(["float32", "float64"]) == list(BUDGETS)
    assert check.rows_named(["gradient:float64"]) == [ROW]
    assert check.rows_named(["gradient", "gradient:float64"]) == [("gradient", "float32"), ROW]
    with pytest.raises(LookupError, match="gradient:float16"):
        check.rows_named(["filter", "gradient:float16"])


@pytest.fixture
def faults_of(monkeypatch):
    """Checks a function in place of the gradient, with the CPU in place of the card."""

    def for_the_cpu(program, polish):
        return jax.jit(program.function).lower(*program.arguments).compile()

    monkeypatch.setattr(a100, "compiled", for_the_cpu)

    def faults_of(function, budget):
        program = programs.Program(function, (np.ones(5),))
        monkeypatch.setitem(programs.PROGRAMS, "gradient", lambda _: program)
        monkeypatch.setitem(BUDGETS, ROW, budget)
        return check.check([ROW])[1]

    return faults_of


def test_a_program_may_use_all_of_its_budget_and_no_more(faults_of, capsys):
    assert faults_of(jax.numpy.sin, Cost(1, 0, 0, 0)) == []
    assert "| gradient | float64 | 1 (1) |" in capsys.readouterr().out
    assert faults_of(jax.numpy.sin, Cost(0, 0, 0, 0)) == [
        "gradient in float64: 1 launches, over the budget of 0"
    ]


def test_no_budget_allows_a_callback(faults_of):
    def on_the_host(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    (fault,) = faults_of(on_the_host, Cost(99, 99, 99, 99))
    assert "callback on the host" in fault


def test_a_program_that_does_not_compile_is_a_fault(faults_of):
    (fault,) = faults_of(lambda x: x @ x[1:], Cost(99, 99, 99, 99))
    assert "does not compile" in fault


def test_a_run_of_some_rows_keeps_the_records_of_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "FOLDER", tmp_path)
    kept, remeasured, broken = list(BUDGETS)[:3]
    old, new = Cost(1, 0, 0, 1), Cost(2, 0, 0, 2)
    records.save([kept, remeasured, broken], {kept: old, remeasured: old, broken: old})
    records.save([remeasured, broken], {remeasured: new})
    assert records.load() == {jax.__version__: {kept: old, remeasured: new}}


def test_new_budgets_are_a_tenth_over_the_worse_version_but_under_the_ceilings():
    cost = refresh.worst([Cost(1400, 100, 10, 1), Cost(1000, 200, 10, 50)])
    source = refresh.with_budgets("BUDGETS = {}", {ROW: cost, ("filter", "float32"): cost})
    written = {"Cost": Cost}
    exec(source, written)
    assert written["BUDGETS"] == {
        ROW: Cost(1500, 220, 10, 55),
        ("filter", "float32"): Cost(1540, 220, 10, 55),
    }


def test_the_manual_keeps_its_words_and_gets_new_figures():
    page = "the highest of JAX 0.1 and 0.2.\n| `gradient` | its words | 9 | 9 |\n"
    costs = {("gradient", "float32"): Cost(1, 2, 3, 4), ROW: Cost(5000, 6, 7, 8)}
    assert refresh.with_figures(page, costs, ["0.3.1", "0.4.0"]) == (
        "the highest of JAX 0.3.1 and 0.4.0.\n"
        "| `gradient` | its words | 5,000 / 1 | 6 / 2 | 7 / 3 | 8 / 4 |\n"
    )
