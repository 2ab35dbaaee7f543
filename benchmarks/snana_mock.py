"""python -m benchmarks.snana_mock FOLDER [VARIATION ...]: Ωm of another code's mock, under several models.

FOLDER holds foundation/, des/ and ps1/ of one of Pantheon+'s SNANA simulations. Each figure is the plain normal's mode.
"""

import sys
from pathlib import Path

from hydra import compose, initialize_config_dir

from side.commands.launch import CONF
from side.inference.centring import mode, with_selection
from side.inference.integrated import Integrated
from side.runs.building import plain, read_model
from side.summaries.summariser import Summariser
from side.survey.pantheon import published

_MODEL = (
    "survey=joint simulator.model=G26 survey.sigma_pec=0 survey.redshift=[0.01,0.6] survey.peaks=given"
    " survey.reject_flags=0 priors.delta_t='Normal(0,1)' effects=[cosmology,mass_step] priors.effects.cosmology.w=-1"
)
_LOW_R_V = "priors.bounds.R_V=[0.4,100] priors.mu_R='Uniform(0.5,5)'"
_DRIFT = f"{_LOW_R_V} effects=[cosmology,mass_step,stretch,drift]"
VARIATIONS = {
    "unselected": "survey.selection=off",
    "selected": "",
    "low-R_V": _LOW_R_V,
    "split": f"{_LOW_R_V} effects=[cosmology,mass_split,lensing]",
    "drift": _DRIFT,
    "same-wavelengths": f"{_DRIFT} survey.wavelengths=[3700,6900]",
}


def main(folder: Path, names: list[str]) -> None:
    des, ps1 = (published(f"kcor/kcor_{name}_v6_1.fits")[0] for name in ("DES_3yr", "PS1"))
    samples = (
        f"++survey.samples={{foundation:{{path:{folder}/foundation,band_map:foundation,selection:foundation}},"
        f"des:{{path:{folder}/des,kcor:{des},selection:des}},ps1md:{{path:{folder}/ps1,kcor:{ps1},selection:ps1md}}}}"
    )
    for name in names or VARIATIONS:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            config = plain(compose("train", [*_MODEL.split(), samples, *VARIATIONS[name].split()]))
        simulator, population = read_model(config)
        flux = simulator.survey.points("flux")
        found = mode(with_selection(Integrated(Summariser(simulator, population), population), flux, 0), flux)
        print(name, "; ".join(f"{key} {value:.3f} ± {spread:.3f}" for key, (value, spread) in found.items()))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
