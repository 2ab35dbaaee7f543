"""The options on a command line that cannot act, because of the others. None is accepted in silence."""

from collections.abc import Iterator, Mapping
from typing import Any

from hydra.utils import get_class

from side.commands.arguments import under
from side.commands.launch import overridden_keys
from side.priors import Population
from side.priors.parameters import HIERARCHICAL, PARAMETERS
from side.survey import Survey


def _unused(config: Mapping[str, Any], population: Population) -> Iterator[tuple[str, str]]:
    """Each key that would do nothing in this model, with the reason."""
    for name, options in (config["priors"].get("effects") or {}).items():
        unused = getattr(get_class(options["_target_"]), "unused", None) if options else None
        yield from ((f"priors.effects.{name}.{key}", why) for key, why in (unused(options) if unused else {}).items())
    for local, found in PARAMETERS.items():
        if config["priors"].get(local, HIERARCHICAL) != HIERARCHICAL:
            yield from ((f"priors.{name}", f"priors.{local} does not depend on it") for name in found.parents or ())

    mock = config.get("mock") or {}
    if mock and not mock["enabled"]:
        yield from (
            (f"mock.{key}", "the photometry is real. Add mock.enabled=true") for key in mock.keys() - {"enabled"}
        )
    for name in (mock.get("truth") or {}).keys() - population.globals.keys():
        yield f"mock.truth.{name}", f"{name} is not a free global of this model"
    if (config.get("training") or {}).get("surveys"):
        yield "training.light_curves", "training.surveys takes its place"
    if config["survey"].get("kcor") and isinstance(config["survey"].get("zero_points"), str):
        yield "survey.zero_points", "survey.kcor gives the zero points"


def note_unused(config: Mapping[str, Any], survey: Survey, population: Population) -> None:
    """Add one warning to the survey's, if the command line sets any key that does nothing."""
    typed, reasons = overridden_keys(), dict(_unused(config, population))
    found = [f"{key} ({why})" for key, why in reasons.items() if any(under(own, [key]) for own in typed)]
    if found and (warning := f"These options do nothing: {'; '.join(found)}.") not in survey.journal.warnings:
        survey.journal.warnings.append(warning)
