"""The code in the README, the docs and the examples runs, and prints what the pages show.

A page is run from top to bottom, in an empty folder:

- A `python` block is executed. It must print the `text` block that directly follows it, or
  nothing if there is none. jssm's notes count as printed, as they are in a terminal.
- An `sh` block that has such a `text` block holds one `jssm` command, and is checked likewise.
- A block with a title, as in `csv title="sales.csv"`, is written to a file of that name.
"""

import contextlib
import inspect
import io
import logging
import math
import re
import runpy
import shlex
import sys
from pathlib import Path
from unittest import mock

import pytest

import jssm
from jssm import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# What each example must print.
EXAMPLES = {
    "electricity_demand.py": "1 converged",
    "flax_regression.py": "whose high is 2",
    "numpyro_hierarchy.py": "holds the true 0.5",
    "reconciliation.py": "shrink: the regions miss their total by at most 0.00",
    "forecast_loss.py": "fell from",
    "m3_demo.py": "1,428 converged",
    "nile_with_gaps.py": "-380.927",
    "neural_variances.py": "correlation of 1.0",
    "own_component.py": "keeps 0.7 of",
    "nowcast.py": "The fit converged",
    "conversion_rates.py": "changed the log odds by -",
    "tracking.py": "64 of 64 converged",
    "nuts.py": "noise.var: posterior median 1.5e+04",
    "seat_belt_law.py": "changed by -21%",
    "uneven_cycles.py": "Status: converged",
}
BLOCK = re.compile(
    r"""^```(?P<language>\w+)(?:\ title="(?P<file>[^"]+)")?\n(?P<code>.*?)^```\n
        (?:\n```text\n(?P<output>.*?)^```\n)?""",
    re.DOTALL | re.MULTILINE | re.VERBOSE,
)
DECIMAL = re.compile(r"-?\d+\.\d*")


def printed_by_python(code, variables):
    printed = io.StringIO()
    notes = logging.StreamHandler(printed)
    logging.getLogger("jssm").addHandler(notes)
    try:
        with contextlib.redirect_stdout(printed):
            exec(code, variables)
    finally:
        logging.getLogger("jssm").removeHandler(notes)
    return printed.getvalue()


def printed_by_command(line):
    printed = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with (
        mock.patch.object(sys, "argv", shlex.split(line)),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        pytest.raises(SystemExit),
    ):
        cli.main()
    return printed.buffer.getvalue().decode()


def same_number(shown, printed):
    """Allow one unit in the last place, or 0.1% for a number that is printed in full."""
    places = max(len(number.partition(".")[2]) for number in (shown, printed))
    return math.isclose(float(shown), float(printed), rel_tol=1e-3, abs_tol=1.01 * 10**-places)


def same_output(shown, printed):
    """Compare two outputs, apart from their spacing and the rounding of their decimals."""

    def wording(text):
        return "".join(DECIMAL.sub("#", text).split())

    if wording(shown) != wording(printed):
        return False
    return all(map(same_number, DECIMAL.findall(shown), DECIMAL.findall(printed)))


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("ok [ 0.50 -2.26]\n3", True),
        ("ok [0.5 -2.27] 3", False),
        ("ok [0.5 2.25] 3", False),
        ("ok [0.5 -2.25] 4", False),
        ("ok [0.5 nan] 3", False),
        ("no [0.5 -2.25] 3", False),
        ("", False),
    ],
)
def test_outputs_may_differ_only_in_spacing_and_rounding(printed, same):
    assert same_output("ok [0.5 -2.25] 3", printed) == same


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JSSM_NO_CACHE", "1")
    monkeypatch.setenv("COLUMNS", "100")  # pandas fits its tables to the terminal
    text, variables = page.read_text(), {"__name__": "page"}
    for block in BLOCK.finditer(text):
        code, shown = block["code"], block["output"] or ""
        if block["file"]:
            Path(block["file"]).write_text(code)
            continue
        if block["language"] == "python":
            printed = printed_by_python(code, variables)
        elif block["language"] == "sh" and shown:
            printed = printed_by_command(code)
        else:
            printed = ""
        assert same_output(shown, printed), f"{code}\nprints\n{printed}\nand not\n{shown}"
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert EXAMPLES[script.name] in capsys.readouterr().out


@pytest.mark.parametrize("function", ["fit", "auto", "auto_arima", "backtest", "tune"])
def test_the_table_of_options_agrees_with_the_signatures(function):
    section = (ROOT / "docs/options.md").read_text().split("## ")[1]
    header, _, *rows = [line.split("|") for line in section.splitlines() if line.startswith("|")]
    column = header.index(f" `{function}` ")
    arguments = set(inspect.signature(getattr(jssm, function)).parameters)
    if function == "fit":
        arguments.add("fixed")  # It is among the options of each method.
    for row in rows:
        for option in re.findall(r"`(\w+)`", row[1]):
            assert (row[column] == " yes ") == (option in arguments), option


def test_the_reference_has_every_export_and_the_readme_every_page():
    reference = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    assert not [name for name in jssm.__all__ if f"::: jssm.{name}\n" not in reference]
    readme = (ROOT / "README.md").read_text()
    assert [x.name for x in ROOT.glob("docs/*.md") if f"(docs/{x.name})" not in readme] == [
        "index.md"
    ]
