"""An sktime forecaster that fits a whole panel in one batch. It needs the extra `sktime`."""

from jssm.extras import need

need("sktime", "sktime")

from jssm.sktime.forecaster import Forecaster  # noqa: E402

__all__ = ["Forecaster"]
