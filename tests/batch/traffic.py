"""Counting what crosses between the host and the devices while searches are in their rounds.

On a CPU, JAX's transfer guard sees what goes to a device, but not what is read from it.
"""

import collections
import contextlib
import threading

import jax
import numpy as np
import pytest

from jssm.batch.searches import rounds

_READS = ("__array__", "__bool__", "__int__", "__float__", "__index__", "item", "tolist")


@contextlib.contextmanager
def of_rounds():
    """Yield a list that gets, for each round, how many numbers were sent and how many read."""
    log, of_thread = [], collections.defaultdict(collections.Counter)
    array_type, search = type(jax.device_put(0)), rounds.search

    def counting(direction, function):
        def counted(arrays, *arguments, **options):
            crossed = of_thread[threading.get_ident()]
            crossed[direction] += sum(map(np.size, jax.tree.leaves(arrays)))
            return function(arrays, *arguments, **options)

        return counted

    def logged_search(stages, report):
        advance = stages.advance

        def logged_advance():
            crossed = of_thread[threading.get_ident()]
            crossed.clear()
            unfinished = advance()
            log.append((crossed["sent"], crossed["read"]))
            return unfinished

        stages.advance = logged_advance
        return search(stages, report)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rounds, "search", logged_search)
        patch.setattr(jax, "device_put", counting("sent", jax.device_put))
        for name in _READS:
            patch.setattr(array_type, name, counting("read", getattr(array_type, name)))
        yield log
