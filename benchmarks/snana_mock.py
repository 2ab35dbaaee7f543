"""python -m benchmarks.snana_mock FOLDER [FOLDER ...]: Ωm from whole runs on another code's mocks, whose truth is 0.3.

Each FOLDER holds foundation/, des/ and ps1/ of one of Pantheon+'s SNANA simulations. Runs go to outputs/snana_mock,
where a finished one is used again. Arguments with an equals sign go to side.train, as in 'effects=[cosmology]'.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT
from side.files import read_json
from side.runs.folder import is_finished
from side.survey.pantheon import published

MODEL = (
    "survey=joint simulator.model=G26 survey.sigma_pec=0 survey.redshift=[0.01,0.6] survey.peaks=given"
    " survey.reject_flags=0 priors.delta_t='Normal(0,1)' priors.bounds.R_V=[0.4,100] priors.mu_R='Uniform(0.5,5)'"
    " effects=[cosmology,mass_split,stretch,drift,lensing,sed] priors.effects.cosmology.w=-1 store.limit_gb=0"
)
"""The mocks' R_V goes down to 0.4. Their Foundation is on plain AB, so it takes no kcor file."""


def samples(folder: Path) -> str:
    des, ps1 = (published(f"kcor/kcor_{name}_v6_1.fits")[0] for name in ("DES_3yr", "PS1"))
    return (
        f"++survey.samples={{foundation:{{path:{folder}/foundation,band_map:foundation,selection:foundation}},"
        f"des:{{path:{folder}/des,kcor:{des},selection:des}},ps1md:{{path:{folder}/ps1,kcor:{ps1},selection:ps1md}}}}"
    )


def main(folders: list[Path], options: list[str]) -> None:
    means = []
    for folder in folders:
        run = (
            ROOT
            / "outputs"
            / "snana_mock"
            / "-".join([folder.name, *("".join(filter(str.isalnum, o)) for o in options)])
        )
        started, timing = time.perf_counter(), ""
        if not is_finished(run):
            arguments = [*MODEL.split(), samples(folder.resolve()), *options, f"hydra.run.dir={run}"]
            subprocess.run([sys.executable, "-m", "side.train", *arguments], check=True, cwd=ROOT)
            timing = f", in {time.perf_counter() - started:.0f} s"
        summary = read_json(run / "summary.json")
        found = summary["globals"]["omega_m"]
        means.append(found["mean"])
        print(f"{folder.name}: Ωm = {found['mean']:.4f} ± {found['std']:.4f}{timing}; {summary['sampler']}", flush=True)
    print(f"mean Ωm = {np.mean(means):.4f}")


if __name__ == "__main__":
    main([Path(word) for word in sys.argv[1:] if "=" not in word], [word for word in sys.argv[1:] if "=" in word])
