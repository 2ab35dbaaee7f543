"""python -m benchmarks.calibration CASE ...: does the model of the calibration leave Ωm unbiased?

planted N           a filter shifted by 50 Å, and offsets of 0.03 mag in each light curve, on N of side's own mocks
snana FOLDER:MORE   another code's whole compilations, whose Ωm is 0.3. MORE holds a mock's LOWZ/ and HST/

Both take modes of the plain normal.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.common import plain_mode
from benchmarks.snana_mock import samples
from side.effects import Calibration, Cosmology, FluxErrors
from side.inference.centring import centred, mode
from side.inference.integrated import Integrated
from side.mocks.mock import TABLE_1, Mock
from side.priors import Priors
from side.simulator import Simulator, bind
from side.summaries.summariser import Summariser
from side.survey import Generated, Joint, Survey
from side.survey.pantheon import published
from side.threads import one_core

_SHIFTED, _SHIFT, _SCATTER = "near_B_CSP", 50.0, 0.03
_HST = 30
"""The real HST sample has so many SNe. A mock has over 900, which would outweigh all of the others."""
_FULL_MODEL = (
    "survey=joint simulator.model=G26 survey.sigma_pec=0 survey.redshift=[0.01,3] survey.peaks=given"
    " survey.reject_flags=0 priors.delta_t='Normal(0,1)' priors.bounds.R_V=[0.4,100] priors.mu_R='Uniform(0.5,5)'"
    " effects=[cosmology,mass_step,calibration,lensing,sed,flux_errors,stretch,drift,survey_populations,colour]"
    " priors.effects.cosmology.w=-1 priors.effects.flux_errors.offset='HalfNormal(0.03)'"
    " priors.effects.calibration.sigma=0.005"
)
"""That of pantheon_full. The mocks' filters have no published errors in wavelength, so none shifts."""


def with_shifted_filter(survey: Survey, name: str, shift: float) -> Survey:
    """The survey with one filter's curve moved to the red. Its standard star keeps its magnitude."""
    band = survey.bands[name]
    reference = band.reference * np.exp(band.reference_slope * shift)
    return replace(
        survey, bands=survey.bands | {name: replace(band, wavelength=band.wavelength + shift, reference=reference)}
    )


def band_offsets(survey: Survey, scatter: float, seed: int) -> np.ndarray:
    """One normal offset for each SN and band, at every point, mag."""
    channel = np.unique(np.strings.add(survey.owner.astype(str), survey.points("band")), return_inverse=True)[1]
    return np.random.default_rng(seed).normal(0, scatter, channel.max() + 1)[channel]


def planted(count: str) -> None:
    """Each mock is analysed as it is, and with the faults planted. Offsets of both signs cancel their own noise."""
    near = {f"{band}_CSP": [22.0, 4] for band in "BVri"}
    far = {f"{band}_LSST": [24.8, 5] for band in "griz"}
    parts = {"near": (200, (0.02, 0.08), near), "far": (300, (0.1, 0.7), far)}
    sources = {
        k: Generated(size=n, z_range=z, visits=v, peaks="given", cadence_seed=n) for k, (n, z, v) in parts.items()
    }
    settings = Simulator("G26")
    cadence = Joint(samples=sources).load(settings.model.wavelength_range)
    cosmology = {"cosmology": Cosmology(w=-1)}
    faults = {"calibration": Calibration(0.005, shifts=30), "errors": FluxErrors(1, 0, "HalfNormal(0.03)")}

    def mock(survey: Survey, seed: int) -> Survey:
        model = bind(settings, Priors(delta_t=0, effects=cosmology), survey)
        return Mock(seed=seed, truth=TABLE_1 | {"omega_m": 0.3, "M_offset": 0.0}).observe(*model)

    def analysed(survey: Survey, effects: dict) -> dict[str, tuple[float, float]]:
        simulator, population = bind(settings, Priors(delta_t=0, effects=effects), survey)
        flux = survey.points("flux")
        return mode(centred(Integrated(Summariser(simulator, population), population), flux, 0), flux)

    rows = []
    for seed in range(int(count)):
        plain, shifted = mock(cadence, seed), mock(with_shifted_filter(cadence, _SHIFTED, _SHIFT), seed)
        factor = 10 ** (-0.4 * band_offsets(cadence, _SCATTER, seed))
        both = [plain.with_points(flux=shifted.points("flux") * own) for own in (factor, 1 / factor)]
        row = []
        for effects in (cosmology, cosmology | faults):
            before, after = analysed(plain, effects), [analysed(survey, effects) for survey in both]
            row.append(np.mean([(own["omega_m"][0] - before["omega_m"][0]) / own["omega_m"][1] for own in after]))
        names = ("filter_shift_near_B", "error_offset_near", "error_offset_far")
        rows.append([*row, *np.mean([[own[name] for name in names] for own in after], 0).flat])
        print(np.round(rows[-1], 4), flush=True)
    labels = ["Ωm's bias in σ, ignored", "modelled", *(f"{name}{end}" for name in names for end in ("", "'s error"))]
    for name, column in zip(labels, np.transpose(rows), strict=True):
        print(f"{name}: {column.mean():+.4f} ± {column.std(ddof=1) / len(column) ** 0.5:.4f}")


def snana(*pairs: str) -> None:
    found = []
    for folder, more in (map(Path, pair.split(":")) for pair in pairs):
        kcors = {"LOWZ": "PS1_CFA_COMBINED_v6_1", "HST": "PS1_HST_COMBINED_ADAMRECAL"}
        further = (
            f"++survey.samples.{name.lower()}={{path:{more.resolve() / name},selection:inferred,"
            f"kcor:{published(f'kcor/kcor_{kcor}.fits')[0]}}}"
            for name, kcor in kcors.items()
        )
        names = fits.getdata(next((more / "HST").glob("*HEAD*")), 1)["SNID"][:_HST]
        thinned = f"++survey.samples.hst.include=[{','.join(name.strip() for name in names)}]"
        found.append(plain_mode(*_FULL_MODEL.split(), samples(folder.resolve()), *further, thinned)["omega_m"])
        print(f"{folder.name}: Ωm = {found[-1][0]:.4f} ± {found[-1][1]:.4f}", flush=True)
    print(f"mean Ωm = {np.mean(found, 0)[0]:.4f}")


if __name__ == "__main__":
    with one_core():
        {"planted": planted, "snana": snana}[sys.argv[1]](*sys.argv[2:])
