"""`make gpu`: the extra that it installs, and how it judges and reports results."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from benchmarks.gpu import agreement, nvidia, report, runs, work

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]


@pytest.fixture
def driver(tmp_path, monkeypatch):
    """Leaves nothing on the PATH but an nvidia-smi that runs the given line."""
    monkeypatch.setenv("PATH", str(tmp_path))

    def install(line):
        script = tmp_path / "nvidia-smi"
        script.write_text(f"#!/bin/sh\n{line}\n")
        script.chmod(0o755)

    return install


@pytest.mark.parametrize(
    ("reply", "cuda"),
    [
        ("NVIDIA A100-SXM4-40GB, 40960 MiB, 580.65.06, 8.0", 13),
        ("NVIDIA GeForce RTX 5090, 32607 MiB, 590.44, 12.0", 13),
        ("NVIDIA A100-SXM4-40GB, 40960 MiB, 535.104.05, 8.0", 12),
        ("Tesla V100-SXM2-16GB, 16384 MiB, 580.65.06, 7.0", 12),
    ],
)
def test_the_extra_suits_the_card_and_its_driver(driver, reply, cuda):
    driver(f"echo '{reply}'; echo 'a second card, 1 MiB, 1.0, 1.0'")
    assert PROJECT["optional-dependencies"][nvidia.first_card().extra] == [f"jax[cuda{cuda}]>=0.10"]


def test_there_is_no_card_without_a_driver_that_answers(driver):
    assert nvidia.first_card() is None
    driver("echo 'NVIDIA-SMI has failed'; exit 9")
    assert nvidia.first_card() is None


def agrees(task, dtype, arrays, reference):
    return [each.agrees for each in agreement.compare(task, dtype, arrays, reference)]


def test_each_series_is_judged_on_its_own_scale():
    reference = np.array([[1e9, 1e9], [1.0, 0.0]])
    off = reference + 1e-5
    assert agrees("filter", "float32", [off], [reference]) == [True]
    assert agrees("filter", "float64", [off], [reference]) == [False]


def test_only_a_smoothers_covariances_have_the_wide_tolerance():
    ones = np.ones((2, 3))
    assert agrees("smoother", "float32", [1.01 * ones] * 2, [ones] * 2) == [False, True]


@pytest.mark.parametrize("task", ["likelihood", "fit"])
def test_one_nan_never_agrees(task):
    reference = np.ones(200)
    assert agrees(task, "float32", [np.r_[reference[1:], np.nan]], [reference]) == [False]


@pytest.mark.parametrize(("strays", "expected"), [(2, True), (3, False)])
def test_one_fit_in_a_hundred_may_find_another_peak(strays, expected):
    loglik = np.where(np.arange(200) < strays, 5.0, 0.0)
    assert agrees("fit", "float64", [loglik], [np.zeros(200)]) == [expected]


def test_both_types_get_the_same_values():
    double, single = (work.inputs("fit, gaps", 3, dtype)[1] for dtype in runs.DTYPES)
    assert single.dtype == np.float32 and np.isnan(single).any()
    np.testing.assert_array_equal(double, single)


def run_of(platform="gpu", **tasks):
    outcomes, errors = {}, {}
    for task, value in tasks.items():
        for dtype in runs.DTYPES:
            if isinstance(value, str):
                errors[task, dtype] = value
            else:
                outcomes[task, dtype] = runs.Outcome(2.0, 0.5, [np.full(3, value)])
    return runs.Run(platform, ["a device"], "native", outcomes, errors)


def test_a_wrong_result_and_a_failed_task_are_both_faults(capsys):
    device = run_of(likelihood=1.0, gradient=1.00001, filter="out of memory")
    cpu = run_of(likelihood=1.0, gradient=1.0, filter=1.0)
    assert report.results(device, cpu) == [
        "gradient in float64: off by 1e-05, over 1e-09",
        "filter in float64 could not be checked: out of memory",
        "filter in float32 could not be checked: out of memory",
    ]
    report.timings(device, cpu, run_of(likelihood=1.0, gradient="out of memory"))
    printed = capsys.readouterr().out
    assert (
        "| likelihood | float64 | 2.00, 0.5000 | 2.00, 0.5000 | 2.00, 0.5000 | 1 | 0 |" in printed
    )
    assert "| filter | float32 | failed | 2.00, 0.5000 |  |" in printed
    assert "dynamax failed at gradient in float64" in printed


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_report_says_if_no_gpu_was_used(platform, capsys):
    report.heading(None, run_of(platform), run_of("cpu"), 64)
    assert ("No GPU was used" in capsys.readouterr().out) == (platform == "cpu")
