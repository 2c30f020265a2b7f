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
    ("likelihood", "float32"): Cost(1258, 0, 0, 102),
    ("likelihood", "float64"): Cost(1392, 0, 0, 154),
    ("gradient", "float32"): Cost(1996, 0, 0, 159),
    ("gradient", "float64"): Cost(1500, 0, 0, 307),
    ("filter", "float32"): Cost(2786, 0, 0, 2877),
    ("filter", "float64"): Cost(2991, 0, 0, 4619),
    ("smoother", "float32"): Cost(12104, 138, 1, 1278),
    ("smoother", "float64"): Cost(2500, 138, 1, 1888),
    ("forecast", "float32"): Cost(1601, 0, 0, 80),
    ("forecast", "float64"): Cost(1634, 0, 0, 143),
    ("mle", "float64"): Cost(3057, 2192, 2, 769),
    ("round-schur", "float32"): Cost(544, 499, 1, 415),
    ("round-schur", "float64"): Cost(536, 489, 1, 822),
    ("round-filter", "float32"): Cost(999, 985, 1, 62),
    ("round-filter", "float64"): Cost(471, 424, 1, 129),
    ("round-em", "float32"): Cost(340, 300, 1, 175),
    ("round-em", "float64"): Cost(417, 377, 1, 341),
    ("round-gibbs", "float32"): Cost(22663, 22644, 41, 142),
    ("round-gibbs", "float64"): Cost(24765, 24745, 41, 283),
    ("round-factors", "float32"): Cost(891, 867, 3, 268),
    ("round-factors", "float64"): Cost(1078, 1053, 3, 541),
    ("tune-score", "float32"): Cost(1885, 0, 0, 222),
    ("tune-score", "float64"): Cost(2000, 0, 0, 437),
    ("tune-schur", "float32"): Cost(1496, 0, 0, 234),
    ("tune-schur", "float64"): Cost(1670, 0, 0, 406),
    ("tune-filter", "float64"): Cost(1557, 0, 0, 129),
}
