"""Batches of random systems, and a way to run a function on both back ends."""

import jax
import numpy as np
import pytest

import jssm
from jssm.kalman.native import library
from tests.judge import random_case

needs_kernel = pytest.mark.skipif(bool(library.why_missing()), reason="no native kernel")


def on_both(function, *arguments):
    results = []
    for name in ("native", "scan"):
        with jssm.backend(name):
            results.append(jax.device_get(function(*arguments)))
    return results


def stacked(cases):
    return jax.tree.map(lambda *x: np.stack(x), *cases)


def batch(seed, count, **options):
    starts = "known", "diffuse", "mixed", "stationary"
    return stacked(
        [random_case(seed + i, starts[i % 4], i % 3 == 0, **options) for i in range(count)]
    )
