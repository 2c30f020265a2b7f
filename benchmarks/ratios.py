"""jssm beside a peer: warm and cold, on both back ends. Each result is kept for the chart."""

import functools
import json
from pathlib import Path

import numpy as np

from benchmarks import harness

ROOT = Path(__file__).parents[1]
RESULTS, CHART = ROOT / "build/benchmarks.json", ROOT / "docs/benchmarks.png"
KINDS = "warm", "cold", "scan, warm", "scan, cold"


def header(title, *more):
    harness.header(title, "work", "warm, cold s", "peer", *KINDS, *more)


def measure(prepare, *arguments, repeats=3, scan=True, core=None):
    """Return jssm's timings on the native kernel and on the scan."""
    on = functools.partial(harness.measure, prepare, *arguments, core=core)
    native = on(repeats=repeats, backend="native")
    return native, scan and on(repeats=max(repeats // 3, 1), backend="scan")


def fastest(prepare, *arguments, repeats):
    """Return a peer's timing with the batch whole or shared among processes, whichever is less."""
    whole = harness.measure(prepare, *arguments, harness.Share(), repeats=repeats)
    shared = harness.measure_shared(prepare, *arguments, repeats=repeats)
    return whole._replace(cold=min(whole.cold, shared.cold), warm=min(whole.warm, shared.warm))


def row(work, ours, peer, theirs, *more, sample=None):
    """Print and keep the ratios. A peer that ran a `sample` of (some, all) series is scaled up."""
    some, count = sample or (1, 1)
    warm = theirs.warm * count / some
    cold = theirs.cold - theirs.warm + warm
    ratios = [x for one in filter(None, ours) for x in (warm / one.warm, cold / one.cold)]
    peer += f", from {some}" * (some < count)
    seconds = ", ".join(
        f"{x:.2g}" if x < 99.5 else f"{x:.0f}" for x in (ours[0].warm, ours[0].cold)
    )
    harness.row(work, seconds, peer, *ratios, *["not run"] * (4 - len(ratios)), *more)
    kept = _kept()
    kept.setdefault(work, {})[peer] = ratios
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps(kept))


def below_and_above(ours, theirs):
    """Count the series whose log-likelihood is over 0.01 below the peer's, and over 0.01 above."""
    gap = np.nan_to_num(ours, nan=-np.inf) - theirs
    return f"{(gap < -0.01).sum()}, {(gap > 0.01).sum()}"


def _kept():
    return json.loads(RESULTS.read_text()) if RESULTS.exists() else {}


def draw():
    """Draw the latest ratios of each work to its fastest peer."""
    import matplotlib.pyplot as plt

    rows = [(work, *min(peers.items(), key=lambda x: x[1][0])) for work, peers in _kept().items()]
    if not rows:
        return
    rows.sort(key=lambda one: one[2][0])
    figure, axis = plt.subplots(figsize=(9.5, 1.5 + 0.3 * len(rows)), layout="constrained")
    for i, kind in enumerate(KINDS):
        color, shift = ("#d1622b", -0.15) if i > 1 else ("#1f6fb2", 0.15)
        points = [(x[i], j + shift) for j, (*_, x) in enumerate(rows) if i < len(x)]
        style = {"edgecolors": color, "facecolors": "white" if i % 2 else color, "zorder": 3}
        label = kind if i > 1 else f"native, {kind}"
        axis.scatter([x for x, _ in points], [y for _, y in points], 26, label=label, **style)
    axis.set(xscale="log", ylim=(-0.7, len(rows) - 0.3))
    least = min(axis.get_xlim()[0], 0.5)
    axis.axvspan(least, 1, color="0.92")
    axis.set(xlim=(least, None), xlabel="The peer's time over jssm's. In the grey, the peer wins.")
    axis.set_yticks(range(len(rows)), [f"{work} ({peer})" for work, peer, _ in rows], fontsize=9)
    axis.xaxis.set_major_formatter("{x:g}")
    axis.grid(color="0.85", linewidth=0.5)
    axis.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(CHART, dpi=100)
    print(f"\nDrew {CHART.relative_to(ROOT)}.")
