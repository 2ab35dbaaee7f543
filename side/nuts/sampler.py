"""The exact posterior, by Pyro's NUTS on the same priors and simulator. It is the check of the ratio estimator."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from side.effects import SharedDistance
from side.errors import integer, number
from side.files import FORMAT, replacing
from side.inference.posterior import CHANCE, Posterior
from side.nuts.preconditioner import Preconditioner
from side.priors import Population
from side.progress import progress
from side.sampling.report import SamplerReport
from side.seeds import seeded
from side.simulator import SurveySimulator

MAX_R_HAT, MIN_EFFECTIVE = 1.02, 200
_MOST_DENSE = 16
"""With more globals than this, NUTS does not learn the covariance of the shared offsets."""


class Potential:
    """Minus the log posterior, in the preconditioner's coordinates."""

    def __init__(self, simulator: SurveySimulator, population: Population) -> None:
        self.simulator, self.population = simulator, population
        self.transform = Preconditioner(simulator, population)
        self.observed = torch.tensor(simulator.survey.points("flux"), dtype=torch.float32)
        self.fixed = population.constants(1)
        # NUTS learns a full covariance for its block of globals, which a short warm-up can do for only a few. Shared
        # offsets are whitened already, as shared distances nearly are, so they join the block of locals.
        shared = {name for effect in population.effects for name in effect.pure_shifts}
        shared |= {name for e in population.effects if isinstance(e, SharedDistance) for name in e.nuisance_globals}
        dense = [name not in shared for name in population.globals]
        dense = [True] * len(dense) if len(dense) <= _MOST_DENSE or not any(dense) else dense
        self.dense = sum(dense)
        is_dense = torch.tensor(dense + [False] * (self.transform.size - len(dense)))
        self.order = (~is_dense).long().argsort(stable=True).argsort()

    def log_likelihood(self, values: dict[str, Tensor]) -> Tensor:
        """Normal, with the instrument's mean and variance. For counts that is an approximation."""
        draw = {name: value.float()[None] for name, value in values.items()} | self.fixed
        flux, noise = self.simulator.flux(draw)[0], self.simulator.noise_at(draw)
        variance = noise.variance(flux)
        terms = (self.observed - noise.mean(flux)).square() / variance + variance.log()
        return -terms.sum(dtype=torch.float64) / 2

    def __call__(self, params: dict[str, Tensor]) -> Tensor:
        values, log_jacobian = self.transform(self.joined(params))
        prior = self.population.log_density(values, given=self.population.globals)
        prior = prior + self.population.log_external({k: values[k].view(1) for k in self.population.globals})
        return -(prior + log_jacobian + self.log_likelihood(values))

    def chance(self, switch: str, values: dict[str, Tensor]) -> Tensor:
        """Each SN's probability that one of the switches is on, given every parameter."""
        free = {name: values[name] for name in self.population.globals}
        states = torch.stack([own[switch] for _, own in self.population.cases(free)])
        return states.double() @ self.population.log_cases(values, free).double().softmax(0)

    def joined(self, params: dict[str, Tensor]) -> Tensor:
        """The preconditioner's flat coordinates, from NUTS's blocks."""
        if "globals" not in params:
            return params["locals"]
        return torch.cat([params["globals"], params["locals"]], -1)[..., self.order]

    def start(self) -> dict[str, Tensor]:
        """A random point of the posterior's bulk, so that chains begin apart."""
        count = self.dense
        point = torch.randn(self.transform.size, dtype=torch.float64)
        if not count:
            return {"locals": point}
        free = point[:count].clone().requires_grad_()
        optimiser = torch.optim.LBFGS([free], max_iter=30, line_search_fn="strong_wolfe")

        def closure() -> Tensor:  # brings the globals to these locals
            optimiser.zero_grad()
            (value := self({"globals": free, "locals": point[count:]})).backward()
            return value.detach().nan_to_num(1e30, 1e30)

        optimiser.step(closure)
        return {"globals": free.detach(), "locals": point[count:]}


@dataclass(frozen=True)
class Chains:
    """Draws by name, shape (chains, draws) or (chains, draws, SNe), and which transitions diverged."""

    draws: dict[str, np.ndarray]
    diverging: np.ndarray
    snids: list[str]

    def diagnostics(self) -> dict[str, Any]:
        """Split R-hat and effective sample size of rank-normalised draws: each global's, and the locals' worst."""

        def check(draws: np.ndarray) -> dict[str, float]:
            flat = torch.from_numpy(draws).flatten(0, 1)
            normal = torch.special.ndtri((flat.argsort(0).argsort(0).double() + 0.5) / len(flat)).view(draws.shape)
            effective = effective_sample_size(normal).nan_to_num(0)
            # Antithetic chains can give a negative or unbounded estimate.
            effective = effective.where(effective >= 0, torch.inf).clamp(max=len(flat) * np.log10(len(flat)))
            return {"r_hat": float(split_gelman_rubin(normal).nan_to_num(99, 99).max()), "ess": float(effective.min())}

        found = {name: check(draws) for name, draws in self.draws.items() if not name.startswith(CHANCE)}
        return {
            "globals": {name: value for name, value in found.items() if self.draws[name].ndim == 2},
            "locals": {name: value for name, value in found.items() if self.draws[name].ndim == 3},
            "divergences": int(self.diverging.sum()),
            "chains": len(self.diverging),
            "draws": self.diverging.size,
        }

    def posterior(self) -> Posterior:
        """All chains together, with warnings if they have not converged."""
        flat = {name: draws.reshape(self.diverging.size, *draws.shape[2:]) for name, draws in self.draws.items()}
        found, warnings = self.diagnostics(), []
        for name, value in (found["globals"] | found["locals"]).items():
            limit, least = (1.05, MIN_EFFECTIVE / 2) if name in found["locals"] else (MAX_R_HAT, MIN_EFFECTIVE)
            if value["r_hat"] >= limit or value["ess"] < least:
                warnings.append(
                    f"NUTS has not converged for {name}: R-hat {value['r_hat']:.3f}, {value['ess']:.0f} effective"
                    " draws. Raise mcmc.draws and mcmc.warmup."
                )
        if found["divergences"]:
            warnings.append(
                f"{found['divergences']} of {found['draws']} transitions diverged. Raise mcmc.target_accept."
            )
        local = {name: flat.pop(name) for name in list(flat) if flat[name].ndim == 2}
        checked = (found["globals"] or found["locals"]).values()
        worst = min(value["ess"] for value in checked), max(value["r_hat"] for value in checked)
        report = SamplerReport(*worst, found["divergences"], draws=found["draws"])
        return Posterior(flat, np.full(found["draws"], 1 / found["draws"]), self.snids, local, warnings, sampler=report)

    def save(self, path: Path) -> None:
        """Write netCDF in the layout that `arviz.from_netcdf` opens."""
        import h5netcdf
        import h5py

        coordinates = dict(zip(("chain", "draw"), map(np.arange, self.diverging.shape), strict=True))
        with replacing(path) as scratch, h5netcdf.File(scratch, "w") as file:
            file.attrs["format"] = FORMAT
            for title, variables in {"posterior": self.draws, "sample_stats": {"diverging": self.diverging}}.items():
                group = file.create_group(title)
                axes = coordinates | (
                    {"snid": np.array(self.snids, h5py.string_dtype())} if title == "posterior" else {}
                )
                group.dimensions = {name: len(values) for name, values in axes.items()}
                for name, values in axes.items():
                    group.create_variable(name, (name,), values.dtype, data=values)
                for name, values in variables.items():
                    flag = values.dtype == bool
                    variable = group.create_variable(
                        name, tuple(axes)[: values.ndim], data=values.astype("i1") if flag else values
                    )
                    variable.attrs.update({"dtype": "bool"} if flag else {})


@dataclass(frozen=True)
class Sampler:
    """conf/mcmc.yaml explains each option."""

    chains: int = 2
    draws: int = 800
    warmup: int = 150
    processes: int | None = None
    target_accept: float = 0.8
    max_tree_depth: int = 7

    def __post_init__(self) -> None:
        for key, least in {"chains": 1, "draws": 8, "warmup": 1, "max_tree_depth": 1}.items():
            object.__setattr__(self, key, integer(f"mcmc.{key}", getattr(self, key), least))
        if self.processes is not None:
            integer("mcmc.processes", self.processes)
        number("mcmc.target_accept", self.target_accept, 0.1, 0.999)

    def run(self, simulator: SurveySimulator, population: Population, seed: int) -> Chains:
        potential = Potential(simulator, population)
        jobs = [(potential, seed, chain) for chain in range(self.chains)]
        if (processes := min(self.chains, self.processes or os.cpu_count() or 1)) == 1:
            chains = [self._chain(*job) for job in jobs]
        else:
            with torch.multiprocessing.get_context("spawn").Pool(processes, torch.set_num_threads, (1,)) as pool:
                chains = pool.starmap(self._chain, jobs)
                pool.close()
                pool.join()
        draws = {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
        return Chains(draws, draws.pop("diverging"), simulator.survey.snids)

    def _chain(self, potential: Potential, seed: int, chain: int) -> dict[str, np.ndarray]:
        kernel = NUTS(
            potential_fn=potential,
            step_size=0.1,
            full_mass=[("globals",)] if potential.population.globals else False,
            target_accept_prob=self.target_accept,
            max_tree_depth=self.max_tree_depth,
        )
        bar = progress(None, f"Chain {chain + 1}", total=self.warmup + self.draws, position=chain)
        with seeded(seed, "chain", chain), bar:
            start = potential.start()
            mcmc = MCMC(kernel, self.draws, self.warmup, start, disable_progbar=True, hook_fn=lambda *_: bar.update())
            mcmc.run()
        names = [*potential.population.globals, *potential.population.local_names]
        points = potential.joined(mcmc.get_samples())
        values = [potential.transform(point)[0] for point in points]
        for name, place in potential.population.added_locals.items():
            names.append(name)
            values = [value | {name: value["epsilon"][:, place]} for value in values]
        for name in potential.population.switches:
            names.append(CHANCE + name)
            values = [value | {CHANCE + name: potential.chance(name, value)} for value in values]
        diverging = np.isin(np.arange(self.draws), mcmc._diagnostics[0]["divergences"])
        return {name: torch.stack([value[name] for value in values]).numpy() for name in names} | {
            "diverging": diverging
        }
