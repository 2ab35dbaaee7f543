"""Whether real data lie where the model was trained. Its splines extrapolate without complaint."""

from collections import Counter
from collections.abc import Callable

from side.errors import listing
from side.simulator.sed_model import SedModel
from side.survey import LightCurve, Survey
from side.survey.bands import STRAYING

_SLACK = 1.0
"""Days beyond the last knots within which the model is still good, and by which a peak may be off anyway."""


def untrained_warnings(survey: Survey, model: SedModel) -> list[str]:
    """Name the data that lie beyond the model's wavelengths or phases. A mock is made by the model, so it may."""
    return _wavelength_warnings(survey, model) + _phase_warnings(survey, model)


def _wavelength_warnings(survey: Survey, model: SedModel) -> list[str]:
    if model.trained is None:
        return []
    low, high = model.trained

    def straying(judged: Callable[[LightCurve], bool]) -> str:
        counts = Counter(
            name
            for curve, z in zip(survey.curves, survey.each("z"), strict=True)
            for name in (set(curve.band.tolist()) if judged(curve) else ())
            if survey.bands[name].share_outside(low * (1 + z), high * (1 + z)) > STRAYING
        )
        return listing([f"{name} ({count} SNe)" for name, count in counts.most_common()]) if counts else ""

    # Without a spectrum, an object keeps every band. The model is then continued from its last knots, and those of a
    # model that was not trained so far are wrong by magnitudes.
    wild_blue, wild_red = low > model.wavelength_range[0], high < model.wavelength_range[1]
    cures = {
        f"'survey.wavelengths=[{low:g},{high:g}]' leaves them out.": lambda c: not (c.errors_final or c.photometric),
        "Inferred redshifts need every band, so use simulator.model=G26.": lambda c: c.photometric and wild_blue,
        "Objects without spectra keep every band, so put the reddest in survey.exclude_bands.": lambda c: (
            c.photometric and wild_red and not (wild_blue or c.errors_final) and _too_red(survey, c, high)
        ),
    }
    return [
        f"The model was trained on rest wavelengths of {low:g} to {high:g} Å, and these bands reach beyond them:"
        f" {names}. It can be far off there. {cure}"
        for cure, judged in cures.items()
        if (names := straying(judged))
    ]


def _too_red(survey: Survey, curve: LightCurve, reddest: float) -> bool:
    return any(
        survey.bands[name].share_outside(0, reddest * (1 + (curve.z or 0))) > STRAYING for name in set(curve.band)
    )


def _phase_warnings(survey: Survey, model: SedModel) -> list[str]:
    first, last = model.phases[[0, -1]]
    real = (curve for curve in survey.curves if not curve.errors_final)
    counts = {c.snid: int(((c.phase < first - _SLACK) | (c.phase > last + _SLACK)).sum()) for c in real}
    warning = (
        f"The model was trained on phases of {first:g} to {last:g} d, and {sum(counts.values())} points lie beyond"
        f" them, in {listing([snid for snid, count in counts.items() if count])}. It can be far off there."
        f" 'survey.phase=[{first:g},{last:g}]' leaves them out."
    )
    return [warning] if any(counts.values()) else []
