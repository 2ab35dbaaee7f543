"""python -m side.mcmc: the exact posterior by NUTS, on the model and data that side.train uses."""

import time

from omegaconf import DictConfig

from side.commands.arguments import TRAINING_KEYS
from side.commands.launch import launch, output_folder, overrides
from side.errors import number


def mcmc(composed: DictConfig) -> None:
    from side.checks.bounds import timing_warnings
    from side.commands.results import show_results, write_results
    from side.runs.building import announce, build, plain, read_model, save_model
    from side.runs.folder import claim, finish, record
    from side.training.effect_checks import check_effects
    from side.training.preflight import refuse_beyond

    folder, config, started = output_folder(), plain(composed), time.perf_counter()
    sampler = build(config, "mcmc")
    number("false_alarm", config["false_alarm"], 1e-6, 0.5)
    with claim(folder, "mcmc", config):
        simulator, population = read_model(config, locate=False)
        refuse_beyond("side.mcmc", simulator, population)
        check_effects(population, len(simulator.survey.owner), exact=True)
        announce(simulator.survey)
        save_model(folder, simulator)
        record(folder, "mcmc", config, overrides())
        chains = sampler.run(simulator, population, config["seed"])
        chains.save(folder / "chains.nc")
        posterior = chains.posterior()
        posterior.warnings.extend(timing_warnings(population, posterior))
        if not simulator.noise.exact_likelihood:
            posterior.warnings.append("NUTS treats this instrument's noise as normal, with its true mean and variance.")
        facts = {
            "method": "NUTS",
            "diagnostics": chains.diagnostics(),
            "seconds": {"total": time.perf_counter() - started},
        }
        write_results(folder, config, posterior, simulator, population, facts)
        finish(folder)
    show_results(folder)


if __name__ == "__main__":
    launch("mcmc", mcmc, ignored=TRAINING_KEYS)
