"""Writes a fitted model as a BAYESN.YAML, in the form that side, bayesn and SNANA all read."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from torch.distributions import Distribution

from side.effects.sed import sed_of
from side.files import write
from side.priors import Population
from side.priors.distributions import centre_and_spread
from side.sed.trainer import Fitted
from side.simulator.source import BayeSN


def _typical(prior: Distribution | float) -> tuple[float, float]:
    """The median and the spread of a local, averaged over the SNe."""
    if not isinstance(prior, Distribution):
        return prior, 0.0
    median, spread = centre_and_spread(prior)
    return float(median.mean()), float(spread.mean())


def standalone(fitted: Fitted, population: Population) -> tuple[BayeSN, dict[str, float]]:
    """The model with the fitted globals folded in, and the keys of its population.

    W0 takes in its own change and θ1's mean. W1 takes in θ1's width, so that θ1 is a unit normal again, as bayesn has
    it. M0 takes in the brightness offset. Whatever varies between SNe, as a drift does, is averaged over the survey.
    """
    model, sed = fitted.model, sed_of(population)
    assert sed is not None
    free = {name: torch.tensor([value]) for name, value in fitted.values.items()}
    given, priors = population.given(free), population.local_priors(free)
    mean, width = _typical(priors["theta1"])
    change = sed.on_grid({name: value.numpy() for name, value in free.items()})[0].T
    brightness = float((given["offset"] - given["distance"]).mean())
    model = replace(model, m0=model.m0 + brightness, w0=model.w0 + change + mean * model.w1, w1=model.w1 * (width or 1))

    keys = {"SIGMA0": float(given["sigma_0"].mean()) if "sigma_0" in given else _typical(priors["delta_M"])[1]}
    keys["TAUA"] = (
        float((given["tau"] * given.get("tau_factor", 1)).mean())
        if "tau" in given
        else _typical(priors["A_V"])[0] / np.log(2)
    )
    keys["RV"] = _typical(priors["R_V"])[0]
    if "mu_R" in given:
        keys |= {"MUR": float(given["mu_R"].mean()), "SIGMAR": float(given["sigma_R"].mean())}
    return model, keys


def write_model(path: Path, model: BayeSN, population: dict[str, float], note: str = "") -> None:
    """SNANA's reader needs the three sizes first, and takes `RV` where the others may take `MUR` and `SIGMAR`.

    Args:
        note: One line, which becomes a comment.
    """
    content: dict[str, Any] = {"N_LAM": len(model.wavelengths), "N_TAU": len(model.phases), "N_SIG": model.epsilon_size}
    numbers = {**model.centres, **population, **model.arrays()}
    content |= {key: (np.round(np.asarray(value, dtype=float), 7) + 0.0).tolist() for key, value in numbers.items()}
    text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=10_000)
    write(path, f"# {note}\n" * bool(note) + text)
