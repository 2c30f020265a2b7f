"""Public panels that no package ships. Set JSSM_PANELS to a folder that holds them.

Each file is a gzipped CSV with no header, whose rows are an id, a start date and a whole series.
The originals are the M4 competition's (github.com/Mcompetitions/M4-methods), NN5 in the Monash
archive (forecastingdata.org), and the car parts of R's expsmooth.
"""

import gzip
import os
from pathlib import Path

import numpy as np

# How many of the last values are the competition's test, and are left out.
HORIZONS = {"m4_hourly": 48, "m4_weekly": 13, "nn5_daily": 56, "carparts": 12}


def load(name):
    """Return the training part of each series in the file whose name begins so, or None."""
    for path in Path(os.environ.get("JSSM_PANELS", ".")).glob(f"{name}*.csv.gz"):
        with gzip.open(path, "rt") as file:
            rows = (line.strip().split(",")[2 : -HORIZONS[name]] for line in file)
            return [np.array([float(x or "nan") for x in row]) for row in rows]
    return None
