import matplotlib
import numpy as np
import pandas as pd

import jssm
from tests.series import nile

matplotlib.use("agg")


def test_figures_show_the_results():
    fit = jssm.fit(
        jssm.Level() + jssm.Cycle(10, var=5) + jssm.Noise(),
        pd.Series(nile(), pd.date_range("2000", periods=100)),
        method="em",
    )
    lines = jssm.plot.forecast(fit, 5).axes[0].lines
    np.testing.assert_array_equal(lines[1].get_ydata(), fit.forecast(5).mean)
    assert lines[1].get_xdata()[0] == np.datetime64("2000-04-10")
    labels = [axis.get_ylabel() for axis in jssm.plot.components(fit).axes]
    assert labels == ["data", "level", "cycle", "noise", "cycle\namplitude", "cycle\nphase (rad)"]
    np.testing.assert_array_equal(
        jssm.plot.diagnostics(fit).axes[0].lines[0].get_ydata(), fit.residuals(standardised=True)
    )
    np.testing.assert_array_equal(
        jssm.plot.spectra(fit).axes[0].lines[2].get_ydata(), fit.periodogram().residual
    )
    assert jssm.plot.trace(fit).axes[0].lines[0].get_ydata()[-1] == fit.loglik
    assert (
        "marginally stable"
        in jssm.plot.eigenvalues(fit.model.system(fit.params)).axes[0].get_title()
    )
    assert "1 converged" in jssm.plot.overview(fit).get_suptitle()
    matplotlib.pyplot.close("all")
