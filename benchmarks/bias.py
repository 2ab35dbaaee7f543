"""python -m benchmarks.bias RUN SURVEYS: the bias that is left in a finished run, on fresh simulations.

The true globals are two draws from the run's posterior, and so not the centre at which its mean score was measured.
Each gets half of the surveys, which should be a multiple of 16. All figures are in the posterior's deviations.
"""

import sys

import torch

import side
from side.inference.integrated import Integrated
from side.seeds import seeded
from side.threads import one_core
from side.training.mean_score import shifts_at

_TRUTHS = 2


def main(folder: str, surveys: str) -> None:
    run = side.load_run(folder)
    estimator, names = run.estimator, list(run.population.globals)
    assert isinstance(estimator, Integrated)
    with one_core(), seeded("benchmark"):
        rough = estimator.posterior(run.survey.points("flux"), 4096, 0, rough=True)
        truths = enumerate(estimator.resampled(run.posterior, _TRUTHS))
        found = [shifts_at(estimator, rough, unit, int(surveys) // _TRUTHS, "benchmark", n) for n, unit in truths]
    shifts, errors = (torch.stack(part) for part in zip(*found, strict=True))
    shift, error = shifts.mean(0), errors.square().sum(0).sqrt() / _TRUTHS
    before = torch.tensor([run.diagnostics.bias[name]["mean"] for name in names])
    nuisance = torch.tensor([name in run.population.nuisance_globals for name in names])
    for place in (~nuisance).nonzero()[:, 0].tolist():
        print(f"{names[place]}: {before[place]:+.2f} before, {shift[place]:+.2f} ± {error[place]:.2f} after")
    if nuisance.any():
        sizes = (float(part[nuisance].square().mean().sqrt()) for part in (before, shift, error))
        print("The nuisances' rms: {:.2f} before, {:.2f} after, where this check's noise is {:.2f}".format(*sizes))


if __name__ == "__main__":
    main(*sys.argv[1:])
