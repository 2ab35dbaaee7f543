"""A run's photometric distances against Pantheon+'s own, which come from SALT2 and are corrected for selection."""

from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from side.survey.pantheon import SAMPLES, TABLE, published


def measure(folder: Path, picture: Path) -> dict[str, list[float]]:
    """[SNe, mean, scatter] of the differences by survey, in mag, less their overall median."""
    release, ours = Table.read(published(TABLE)[0], format="ascii.basic"), Table.read(folder / "supernovae.csv")
    theirs = {(str(row["CID"]), row["IDSURVEY"]): (row["zHD"], row["MU_SH0ES"]) for row in release}
    surveys = np.array([name.split("+")[0] for name in ours["survey"]])
    z, mu = np.array([theirs[str(n), SAMPLES[s].ids[0]] for n, s in zip(ours["snid"], surveys, strict=True)]).T
    difference = np.array(ours["mu_mean"]) - mu
    difference -= np.median(difference)

    figure, found = Figure(figsize=(7, 3.4), layout="constrained"), {}
    axes = figure.subplots()
    for survey in dict.fromkeys(surveys.tolist()):
        own = difference[surveys == survey]
        found[survey] = [len(own), own.mean(), own.std(ddof=1)]
        axes.plot(z[surveys == survey], own, ".", markersize=4, label=f"{survey}: {own.std(ddof=1):.3f} mag")
    axes.axhline(0, color="0.4", linewidth=0.8)
    axes.set(xscale="log", xlabel="redshift", ylabel="μ: side − Pantheon+ [mag]")
    axes.set_xticks(ticks := [0.02, 0.05, 0.1, 0.2, 0.5], map(str, ticks))
    axes.minorticks_off()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(picture, dpi=110)
    return found
