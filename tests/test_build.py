"""Without jaxlib's headers the build still succeeds, but leaves the native kernel out."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

SETTINGS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
# Releases of jaxlib: the minor version of XLA's foreign function interface in the headers of each,
# and the minor versions of Python 3 that it has wheels for.
JAXLIBS = {
    "0.10.0": (3, range(11, 15)),
    "0.10.2": (3, range(11, 15)),
    "0.11.1": (4, range(12, 16)),
    "0.11.2": (4, range(12, 16)),
    "0.12.1": (5, range(12, 16)),
}


def jaxlibs_asked_for(requirements, minor):
    python = {"python_version": f"3.{minor}"}
    return [
        one.specifier
        for one in map(Requirement, requirements)
        if one.name == "jaxlib" and (one.marker is None or one.marker.evaluate(python))
    ]


def interfaces(requirements, minor):
    """Return the interface of each jaxlib that an installer could choose."""
    asked = jaxlibs_asked_for(requirements, minor)
    return [
        interface
        for version, (interface, pythons) in JAXLIBS.items()
        if minor in pythons and all(version in specifier for specifier in asked)
    ]


@pytest.mark.parametrize("minor", range(11, 20))
def test_every_supported_python_asks_for_one_jaxlib_to_build_with(minor):
    assert f"3.{minor}" in SpecifierSet(SETTINGS["project"]["requires-python"])
    assert len(jaxlibs_asked_for(SETTINGS["build-system"]["requires"], minor)) == 1


@pytest.mark.parametrize("minor", range(11, 16))
def test_the_headers_are_no_newer_than_any_jaxlib_that_runs_the_kernel(minor):
    building = interfaces(SETTINGS["build-system"]["requires"], minor)
    running = interfaces(SETTINGS["project"]["dependencies"], minor)
    assert building and max(building) <= min(running)
