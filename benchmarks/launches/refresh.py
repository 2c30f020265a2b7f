"""Rewrite the budgets, and the table in docs/gpu.md, from the latest runs of `make launches`."""

import math
import re
import sys
from pathlib import Path

from benchmarks.launches import budgets, records
from benchmarks.launches.budgets import BUDGETS, CEILINGS, Cost

PAGE = Path(__file__).parents[2] / "docs/gpu.md"
MARGIN_PERCENT = 10


def worst(costs):
    """Return the highest of each figure."""
    return Cost(*map(max, zip(*costs, strict=True)))


def budget_for(cost, ceilings):
    """Return a cost with a margin, but within its ceilings. Waits get no margin."""

    def with_margin(figure):
        return math.ceil(figure * (100 + MARGIN_PERCENT) / 100)

    budget = Cost(*map(with_margin, cost))._replace(waits=cost.waits)
    lowered = {what: min(getattr(budget, what), most) for what, most in ceilings.items()}
    return budget._replace(**lowered)


def with_budgets(source, costs):
    """Return the text of budgets.py with a new table."""
    lines = []
    for (name, dtype), cost in costs.items():
        budget = budget_for(cost, CEILINGS.get((name, dtype), {}))
        lines.append(f'    ("{name}", "{dtype}"): Cost{tuple(budget)},\n')
    return source[: source.index("BUDGETS = {")] + "BUDGETS = {\n" + "".join(lines) + "}\n"


def with_figures(page, costs, versions):
    """Return the page with new figures in each program's row, and the versions that gave them."""
    for name in dict.fromkeys(name for name, _ in costs):
        of_types = [
            costs[name, dtype] for dtype in ("float64", "float32") if (name, dtype) in costs
        ]
        cells = [" / ".join(f"{x:,}" for x in figures) for figures in zip(*of_types, strict=True)]
        # A row begins with the program's name and its description.
        row = rf"^(\| `{name}` \|[^|]*\|).*$"
        page, found = re.subn(row, rf"\1 {' | '.join(cells)} |", page, flags=re.MULTILINE)
        if not found:
            raise LookupError(f"{PAGE.name} needs a row for `{name}`.")
    return re.sub(r"(?<=the highest of JAX )[\d.]+\d( and [\d.]+\d)*", " and ".join(versions), page)


def main():
    measured = records.load()
    missing = [row for row in BUDGETS if any(row not in costs for costs in measured.values())]
    if len(measured) < 2 or missing:
        sys.exit(
            "First run make launches with the oldest and the newest Python. "
            f"JAX versions measured: {list(measured)}. Rows that one lacks: {missing}."
        )
    costs = {row: worst(each[row] for each in measured.values()) for row in BUDGETS}
    source = Path(budgets.__file__)
    PAGE.write_text(with_figures(PAGE.read_text(), costs, measured))
    source.write_text(with_budgets(source.read_text(), costs))
    print(f"Rewrote {source.name} and {PAGE.name} from JAX {' and '.join(measured)}.")
    for row, ceilings in CEILINGS.items():
        for what, most in ceilings.items():
            if (used := getattr(costs[row], what)) > most:
                print(f"{' in '.join(row)} still fails: {used:,} {what}, over {most:,}.")


if __name__ == "__main__":
    main()
