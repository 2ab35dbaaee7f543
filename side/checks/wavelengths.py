"""Whether real data lie where the model was trained. Its splines extrapolate without complaint."""

from collections import Counter

from side.errors import listing
from side.simulator.source import BayeSN
from side.survey import Survey
from side.survey.bands import STRAYING


def untrained_warnings(survey: Survey, model: BayeSN) -> list[str]:
    if model.trained is None:
        return []
    low, high = model.trained
    counts = Counter(
        name
        for curve, z in zip(survey.curves, survey.each("z"), strict=True)
        for name in set(curve.band.tolist())
        if not (curve.errors_final or curve.photometric)
        and survey.bands[name].share_outside(low * (1 + z), high * (1 + z)) > STRAYING
    )
    names = [f"{name} ({count} SNe)" for name, count in counts.most_common()]
    return [
        f"The model was trained on rest wavelengths of {low:g} to {high:g} Å, and these bands reach beyond them:"
        f" {listing(names)}. It can be far off there. 'survey.wavelengths=[{low:g},{high:g}]' leaves them out."
    ] * bool(names)
