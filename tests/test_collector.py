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


def test_an_import_neither_freezes_the_users_garbage_nor_thaws_what_they_froze():
    program = """
import gc, sys, weakref, jssm
class Node: pass
node = Node(); node.own = node; watched = weakref.ref(node)
if sys.argv[1] == "frozen": gc.freeze()
jssm.fit
del node; gc.collect()
print(watched() is None)
"""
    for case, is_collected in [("frozen", "False"), ("plain", "True")]:
        output = subprocess.check_output([sys.executable, "-c", program, case], text=True)
        assert output.strip() == is_collected
