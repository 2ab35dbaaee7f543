"""The sbi package's ratio estimator, given a run's simulations and its training time: sbi_worker.py RUN

It gets our truncation box and our compression, both for free, and one row for each survey.
"""

import json
import sys
import tempfile
import time
from contextlib import chdir

import sbi
import torch
from sbi.inference import NRE
from sbi.utils import BoxUniform

import side
from side.inference.posterior import Posterior
from side.inference.sampling import weighted_draws
from side.legacy.rounds import read_rounds

torch.manual_seed(0)
run = side.load_run(sys.argv[1])
estimator, rounds = run.estimator, read_rounds(run.folder)
allowed = sum(record["seconds"]["training"] for record in rounds)
trials = list(estimator.trials(run.simulator, rounds[-1]["surveys"], block=32))
summaries, unit = torch.cat([t[0].summary.flatten(1) for t in trials]), torch.cat([t[1] for t in trials])

with tempfile.TemporaryDirectory() as folder, chdir(folder):  # sbi writes logs where it runs
    inference = NRE(BoxUniform(torch.zeros(unit.shape[1]), torch.ones(unit.shape[1])), show_progress_bars=False)
    inference.append_simulations(unit, summaries)
    start = time.perf_counter()
    network = inference.train(max_num_epochs=1)
    while time.perf_counter() - start < allowed:
        epoch = inference.epoch
        network = inference.train(max_num_epochs=epoch + 1, resume_training=True)
        if inference.epoch == epoch:  # it stopped early
            break
observed = estimator.observe(run.survey.points("flux")).summary.flatten(1)
draws = weighted_draws(
    lambda u: network.eval()(u[0], observed.expand(u.shape[1], -1)).view(1, -1), 1, unit.shape[1], 32768
)
values = {name: value.numpy() for name, value in estimator.population.from_unit(draws.unit[0]).items()}
found = {"globals": Posterior(values, draws.weight[0].double().numpy(), []).summary(), "version": sbi.__version__}
print(
    "\n" + json.dumps(found | {"seconds": time.perf_counter() - start, "epochs": inference.epoch, "surveys": len(unit)})
)
