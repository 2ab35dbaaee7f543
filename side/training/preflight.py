"""Faults of a selection or of contaminants that can be told before anything is trained or stored."""

import numpy as np
import torch

from side.effects.contaminants import contaminants_of
from side.effects.distance_nodes import DistanceNodes
from side.effects.flux_errors import KEY as ERRORS
from side.effects.photo_z import KEY as PHOTO_Z
from side.effects.templates import KEY as CLASSES
from side.errors import SideError, listing
from side.priors import Population
from side.priors.distributions import limits
from side.priors.effect import overrides
from side.priors.parameters import LOCALS
from side.simulator import SurveySimulator
from side.simulator.spectra import spectra_of
from side.summaries.measures import apply_rules, log_kept
from side.summaries.summariser import Summariser
from side.survey.selection.rules import KEY
from side.training.effect_checks import check_effects

UNLIKELY = 1e-3
"""A rule could hardly have kept an SN at this probability."""
_QUICK_STEPS = 6
"""Gauss-Newton steps of the rough fits that the check needs."""


def check_model(simulator: SurveySimulator, population: Population) -> None:
    """Raise if the rules could not have made the survey, or if an effect cannot act as it is written."""
    check_effects(population, len(simulator.survey.owner))
    if simulator.survey.rules:
        _check_rules(Summariser(simulator, population), population)
    for name in (name for name in population.noise_globals if population.limits(name)[0] < 0):
        raise SideError(f"The prior of {name} allows negative values. Give one such as 'HalfNormal(0.03)' in {ERRORS}.")
    if (
        "photo_z_outliers" in population.globals
        and not 0 <= min(ends := population.limits("photo_z_outliers")) <= max(ends) <= 1
    ):
        raise SideError(f"{PHOTO_Z}.outliers must lie within 0 to 1. Give it a prior such as 'Uniform(0, 0.3)'.")
    for nodes in (effect for effect in population.effects if isinstance(effect, DistanceNodes)):
        nodes.check_measurable()
    if (effect := contaminants_of(population)) is not None:
        low, high = population.limits("contamination") if "contamination" in population.globals else (0, 1)
        if low < 0 or high > 1:
            raise SideError(f"{CLASSES}.fraction must lie within 0 to 1. Give it a prior such as 'Uniform(0, 0.5)'.")
        for template in effect.templates:
            spectra_of(template)


def refuse_photometric(who: str, simulator: SurveySimulator) -> None:
    if simulator.survey.photometric.any():
        raise SideError(f"{who} cannot infer redshifts. Use side.train with network=default, or SNe that have spectra.")


def refuse_censored(who: str, simulator: SurveySimulator) -> None:
    if simulator.least_flux is not None:
        raise SideError(f"{who} cannot model survey.point_snr. Use side.train with network=default, or set it to null.")


def refuse_beyond(who: str, simulator: SurveySimulator, population: Population) -> None:
    """Raise if the model has a selection or contaminants, on behalf of a method that can model neither."""
    cure = "Use side.train with network=default, or"
    refuse_photometric(who, simulator)
    refuse_censored(who, simulator)
    if simulator.survey.rules:
        raise SideError(
            f"{who} cannot model survey.selection, whose probability is known only from simulations. {cure} ignore"
            " the selection with survey.selection=off."
        )
    if contaminants_of(population) is not None:
        raise SideError(f"{who} cannot model contaminants. {cure} leave that effect out.")


def refuse_older(population: Population) -> None:
    """Raise if the model has an effect that the older estimators cannot learn."""
    if any(overrides(population.effects, hook) for hook in ("knots", "errors", "log_likelihood")):
        raise SideError("The older estimators cannot model effects=[sed], [flux_errors] or [bao]. Use network=default.")
    if population.switches or population.locals != LOCALS or "dust_power" in population.fixed:
        raise SideError(
            "The older estimators cannot model SALT, colour, colour_excess or a mixture. Use network=default."
        )


def _check_rules(summariser: Summariser, prior: Population) -> None:
    """Raise if a survey's rules could not have made it, whatever their parameters."""
    sky = summariser.sky
    flux = torch.tensor(sky.survey.points("flux"), dtype=torch.float32)[None]
    measures = apply_rules(summariser, flux, summariser(flux, _QUICK_STEPS).best, None).measures[0]
    unit = torch.quasirandom.SobolEngine(len(prior.globals), scramble=True, seed=0).draw(64)
    found = log_kept(sky, measures, prior.from_unit(unit[:, None])).expand(64, -1)
    for sample in sky.samples:
        if (typical := found[:, sample.rows].median(1).values.max().exp()) < UNLIKELY:
            raise SideError(
                f"{KEY} keeps almost nothing: it would keep most of {sample.names[0]}'s own SNe with a probability"
                f" below {max(typical, 1e-6):.0e}. Check its band and its limit. An efficiency file is 0 beyond its"
                " rows, unless it starts with 'OPT_EXTRAP: 1'."
            )
    for rule, names, own in zip(sky.rules, sky.free, measures.T, strict=True):
        if "width" in names and limits(prior.whole[names["width"]])[0] < 0:
            raise SideError(f"{KEY}.width allows negative values. Give it a prior such as 'LogNormal(-1.5, 0.3)'.")
        if (band := getattr(rule, "band", None)) and getattr(rule, "peak", "") == "measured" and (own > 50).any():
            unseen = [sky.survey.snids[s] for s in np.flatnonzero(own > 50)]
            raise SideError(
                f"{KEY} reads band {band}, in which {listing(unseen)} have no flux after the cuts. Select in another"
                " band or on peak:true, or put them in survey.exclude."
            )
