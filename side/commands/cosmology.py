"""What a run adds to its results when it measures a cosmology, distances, or several surveys."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from side.cosmology.budget import error_budget, posterior_parts
from side.cosmology.distances import Distances
from side.cosmology.surveys import can_compare, compare_surveys
from side.effects.cosmology import COSMOLOGICAL
from side.effects.distance_nodes import DistanceNodes
from side.inference.integrated import Integrated
from side.inference.interface import RatioEstimator
from side.inference.posterior import Posterior
from side.report.cosmology import dark_energy, node_residuals
from side.report.style import save
from side.simulator.blinding import check_phrase
from side.simulator.propagation import distance_modulus


def cosmology_results(
    folder: Path, config: Mapping[str, Any], posterior: Posterior, estimator: RatioEstimator | None
) -> tuple[dict[str, Any], list[str]]:
    """Write their files and figures. Returns their entries of summary.json, and their warnings."""
    names, facts, warnings = [name for name in COSMOLOGICAL if name in posterior.globals], {}, list[str]()
    blind = check_phrase(config.get("simulator", {}).get("blind")) is not None
    if len(names) > 1:
        save(dark_energy(posterior, names[-2:]), folder / "figures", "dark_energy", blind=blind)
    if not isinstance(estimator, Integrated):
        return {}, []
    if names := ["H0"] * ("H0" in posterior.globals) + names:
        facts["budget"] = error_budget(estimator, posterior, names, config["seed"])
    if can_compare(estimator):
        population = estimator.population
        science = [name for name in population.globals if name not in population.nuisance_globals]
        shown = names + [name for name in science if name not in names and not name.startswith("mu_node_")]
        facts["surveys"], warnings = compare_surveys(estimator, posterior, shown, config["false_alarm"])
    survey = estimator.summariser.simulator.survey
    for effect in estimator.population.effects:
        if isinstance(effect, DistanceNodes):
            facts["nodes"] = _write_distances(folder, estimator, posterior, effect, config["seed"])
            warnings += effect.range_warnings(survey.each("z_c")[~survey.calibrators])
    return facts, warnings


def _write_distances(
    folder: Path, estimator: Integrated, posterior: Posterior, effect: DistanceNodes, seed: int
) -> dict[str, Any]:
    settings, z = estimator.summariser.simulator.settings, effect.nodes
    fiducial = distance_modulus(z, z, settings.hubble, settings.omega_m)
    mean = np.array([posterior.weights @ posterior.globals[name] for name in effect.names])
    parts = posterior_parts(estimator, posterior, effect.names, seed)
    distances = replace(Distances.of(z, fiducial, mean, parts), absolute=effect.absolute)
    distances.save(folder, settings.blind is not None)
    save(
        node_residuals(distances, fiducial, settings.omega_m),
        folder / "figures",
        "nodes",
        blind=settings.blind is not None,
    )
    found = {"z": z.tolist(), "mu": distances.modulus.tolist(), "error": distances.shape_errors.tolist()}
    return found | ({"scale_error": distances.scale_error} if distances.absolute else {})
