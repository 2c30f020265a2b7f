"""A first use of the package leaves Python's collector as the user had it."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize("enabled", [True, False])
def test_importing_an_export_restores_the_collector(enabled):
    program = (
        f"import gc, jssm; gc.{'enable' if enabled else 'disable'}(); jssm.fit;"
        "print(hasattr(jssm, 'no_such_name'), gc.isenabled())"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.split() == ["False", str(enabled)]
