"""The code in the README, the docs and the examples runs."""

import re
import runpy
from pathlib import Path

import pytest

import jssm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# What each example must print.
EXAMPLES = {
    "electricity_demand.py": "1 converged",
    "flax_regression.py": "whose high is 2",
    "numpyro_hierarchy.py": "holds the true 0.5",
    "reconciliation.py": "shrink: the regions miss their total by at most 0.00",
    "m3_demo.py": "1,428 converged",
    "nile_with_gaps.py": "-380.927",
    "neural_variances.py": "correlation of 1.0",
    "own_component.py": "keeps 0.7 of",
    "shared_prior.py": "by gradient",
    "nowcast.py": "The fit converged",
    "conversion_rates.py": "changed the log odds by -",
    "tracking.py": "64 of 64 converged",
    "nuts.py": "noise.var: posterior median 1.5e+04",
    "seat_belt_law.py": "changed by -21%",
    "uneven_cycles.py": "Status: converged",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": "page"})
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert EXAMPLES[script.name] in capsys.readouterr().out


def test_the_reference_has_every_export_and_the_readme_every_page():
    reference = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    assert not [name for name in jssm.__all__ if f"::: jssm.{name}\n" not in reference]
    readme = (ROOT / "README.md").read_text()
    assert [x.name for x in ROOT.glob("docs/*.md") if f"(docs/{x.name})" not in readme] == [
        "index.md"
    ]
