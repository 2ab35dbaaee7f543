"""The table of every point with its model flux, which becomes points.csv."""

import numpy as np

from side.survey import Survey


def point_columns(survey: Survey, model: np.ndarray) -> dict[str, np.ndarray]:
    """A row for each point. `phase` counts from `peak_mjd`, and `wavelength` is the band's centre, both at rest."""
    z, (names, band) = survey.each("z")[survey.owner], np.unique(survey.points("band"), return_inverse=True)
    columns = {"snid": np.array(survey.snids)[survey.owner]}
    columns |= {name: survey.points(name) for name in ("band", "phase", "flux", "flux_err")}
    wavelength = np.array([survey.bands[name].centre for name in names])[band] / (1 + z)
    return columns | {"model": model, "mjd": survey.points("mjd"), "wavelength": wavelength, "z": z}
