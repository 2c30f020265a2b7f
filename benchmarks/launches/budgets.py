"""What each program may cost on either version of JAX. `make budgets` rewrites the last table."""

from typing import NamedTuple


class Cost(NamedTuple):
    launches: int
    step_launches: int  # those that are repeated with each step of a search
    waits: int
    mebibytes: int  # of temporary memory, without the arguments and the results


# No budget is raised above these, however the measurements move.
CEILINGS = {
    ("gradient", "float64"): {"launches": 1500},
    ("mle", "float64"): {"step_launches": 2400},
    ("smoother", "float64"): {"launches": 2500, "mebibytes": 2150},
}

BUDGETS = {
    ("likelihood", "float32"): Cost(1179, 0, 0, 103),
    ("likelihood", "float64"): Cost(932, 0, 0, 223),
    ("gradient", "float32"): Cost(1682, 0, 0, 159),
    ("gradient", "float64"): Cost(1500, 0, 0, 307),
    ("filter", "float32"): Cost(3905, 0, 0, 959),
    ("filter", "float64"): Cost(3876, 0, 0, 1916),
    ("smoother", "float32"): Cost(2867, 270, 1, 949),
    ("smoother", "float64"): Cost(2500, 182, 1, 1888),
    ("forecast", "float32"): Cost(1488, 0, 0, 77),
    ("forecast", "float64"): Cost(1258, 0, 0, 143),
    ("discretise", "float64"): Cost(7590, 0, 0, 1833),
    ("kim", "float64"): Cost(2979, 0, 0, 1466),
    ("kim-smoother", "float64"): Cost(7304, 0, 0, 282),
    ("mle", "float64"): Cost(2297, 2220, 2, 763),
    ("round-schur", "float32"): Cost(497, 482, 1, 413),
    ("round-schur", "float64"): Cost(613, 599, 1, 827),
    ("round-filter", "float32"): Cost(998, 984, 1, 62),
    ("round-filter", "float64"): Cost(1001, 987, 1, 121),
    ("round-stationary", "float64"): Cost(1319, 1305, 1, 753),
    ("round-hamilton", "float64"): Cost(1236, 1216, 1, 1854),
    ("round-em", "float32"): Cost(363, 346, 1, 178),
    ("round-em", "float64"): Cost(423, 405, 1, 345),
    ("round-gibbs", "float32"): Cost(43141, 43125, 41, 153),
    ("round-gibbs", "float64"): Cost(43307, 43291, 41, 323),
    ("round-factors", "float32"): Cost(1477, 1460, 3, 263),
    ("round-factors", "float64"): Cost(1567, 1550, 3, 519),
    ("tune-score", "float32"): Cost(3572, 0, 0, 228),
    ("tune-score", "float64"): Cost(3685, 0, 0, 457),
    ("tune-schur", "float32"): Cost(1220, 0, 0, 200),
    ("tune-schur", "float64"): Cost(1364, 0, 0, 401),
    ("tune-filter", "float64"): Cost(2029, 0, 0, 129),
}
