"""Whether real data lie where the model was trained. Its splines extrapolate without complaint."""

from collections import Counter
from collections.abc import Callable

from side.errors import listing
from side.simulator.source import BayeSN
from side.survey import LightCurve, Survey
from side.survey.bands import STRAYING


def untrained_warnings(survey: Survey, model: BayeSN) -> list[str]:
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
    wild_edge = model.trained != model.wavelength_range
    cures = {
        f"'survey.wavelengths=[{low:g},{high:g}]' leaves them out.": lambda c: not (c.errors_final or c.photometric),
        "Inferred redshifts need every band, so use simulator.model=G26.": lambda c: c.photometric and wild_edge,
    }
    return [
        f"The model was trained on rest wavelengths of {low:g} to {high:g} Å, and these bands reach beyond them:"
        f" {names}. It can be far off there. {cure}"
        for cure, judged in cures.items()
        if (names := straying(judged))
    ]
