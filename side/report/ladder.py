"""The figure of the distance ladder: the calibrators against their hosts, and the Hubble flow that they set."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from side.inference.posterior import Posterior
from side.report.style import COLOURS, panels
from side.survey import Survey


def ladder_plot(survey: Survey, posterior: Posterior, residuals: np.ndarray) -> Figure:
    """Each rung above its residuals. `residuals` holds each SN's and its error, shape (2, SNe), mag."""
    assert posterior.distances is not None
    (mu, mu_error), (residual, error) = posterior.distances, residuals
    figure, axes = panels(2, 2, 4.2, 2.3, sharex="col", sharey="row", height_ratios=(3, 2))
    z = survey.each("z_c")
    flow = "Hubble flow"
    if found := posterior.summary().get("H0"):
        flow += f": $H_0$ = {found['mean']:.1f} ± {found['std']:.1f} km/s/Mpc"
    rungs = (
        (survey.calibrators, survey.each("host_mu"), "Calibrators", r"the host's $\mu$ [mag]", COLOURS[1]),
        (~survey.calibrators, z, flow, "cosmological redshift", COLOURS[0]),
    )
    model = mu - residual - 5 * np.log10((1 + survey.each("z")) / (1 + z)) * ~survey.calibrators
    for (top, bottom), (own, x, title, name, colour) in zip(axes.T, rungs, strict=True):
        rows = np.flatnonzero(own & posterior.normal & np.isfinite(mu))
        rows = rows[np.argsort(x[rows])]
        style = {"fmt": "o", "markersize": 2.5, "elinewidth": 0.5, "alpha": 0.7, "color": colour}
        top.errorbar(x[rows], mu[rows], mu_error[rows], **style)
        top.plot(x[rows], model[rows], color="k", linewidth=0.9)
        top.set_title(title, fontsize=10)
        bottom.errorbar(x[rows], residual[rows], error[rows], **style)
        bottom.axhline(0, color="k", linewidth=0.9)
        bottom.set_xlabel(name)
    axes[0, 0].set_ylabel(r"photometric $\mu$ [mag]")
    axes[1, 0].set_ylabel("residual [mag]")
    axes[1, 1].set_xscale("log")
    axes[1, 1].xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes[1, 1].xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    return figure
