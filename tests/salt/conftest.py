import numpy as np
import pytest

from side import assets


@pytest.fixture(scope="session")
def invented(tmp_path_factory):
    """The folder of a SALT3 model made from Hsiao's template, in which x1 stretches the light curve."""
    folder, hsiao = tmp_path_factory.mktemp("salt"), assets.arrays("hsiao")
    days, grid = np.arange(-19.0, 51), np.arange(2000.0, 11001, 40)
    m0 = np.array([np.interp(grid, hsiao["wave"], row) for row in hsiao["flux"][: len(days)]])
    m0 *= 0.5 / m0.max()
    surfaces = {"template_0": m0, "template_1": -0.06 * days[:, None] * np.gradient(m0, axis=0)}
    surfaces |= {"lc_variance_0": (0.01 * m0) ** 2, "lc_variance_1": 0 * m0, "lc_covariance_01": 0 * m0}
    for name, values in surfaces.items():
        rows = np.column_stack([days.repeat(len(grid)), np.tile(grid, len(days)), values.ravel()])
        np.savetxt(folder / f"salt3_{name}.dat", rows, "%.8g")
    np.savetxt(folder / "salt3_color_dispersion.dat", np.column_stack([grid, 0.02 + 0 * grid]))
    ends = "".join(f"Salt2ExtinctionLaw.{text}\n" for text in ("version 1", "min_lambda 2800", "max_lambda 8000"))
    (folder / "salt3_color_correction.dat").write_text("2\n-0.3\n0.05\n" + ends)
    return folder
