"""A trigger or a cut on the signal-to-noise ratio, as a limit in one magnitude.

Such rules read whole light curves, but a brighter SN always passes them more easily. So each simulated light curve,
with its own noise, has one value of δM beyond which it is lost: its threshold. Let m be δM less that threshold. The
survey then keeps exactly the SNe with m < 0. A regression on a few dozen light curves makes m linear in each SN's
locals, and what it leaves is scatter. That takes some milliseconds an SN and keeps a dozen numbers, so it serves every
node of a redshift, where a table would be far too large.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.special import ndtri

from side.inference.selection.expansion import Expansion
from side.inference.selection.grid import quantiles
from side.inference.selection.magnitudes import PeakMagnitudes
from side.priors.parameters import INTRINSIC_COLOUR
from side.processes import in_processes
from side.seeds import seeded
from side.simulator.propagation import DUST_POWERS
from side.simulator.sky import Sample, Sky, Values, normal_light
from side.survey import Survey
from side.survey.lightcurve import FLUX_PER_MAG
from side.survey.selection.rules import Cuts, Logistic, SignalToNoise
from side.survey.selection.searcheff import Detection

_PAIRS, _PAIRS_FOR_BANDS = 32, 4
"""Pairs of light curves with opposite ε for each SN, and how many of them show what each band's zero point does."""
_RANGE, _BISECTIONS = 10.0, 10
"""A threshold is looked for within so many magnitudes of a typical SN, and is found to 0.01 mag."""
_BAND_STEP = 0.2
"""A band is probed by making it this much fainter, mag."""
_STRETCH, _COLOUR, _MOST_DUST, _R_V = 1.1, 0.07, 0.8, (1.7, 4.0)
"""The locals of the regression span those of the SNe that such a rule keeps: the deviations of θ1 and of any intrinsic
colour, the largest A_V in mag, and the range of R_V."""
_SUPERNOVAE_AT_ONCE = 128
_MOST_TABULATED = 1000


def needs_thresholds(survey: Survey) -> bool:
    """Whether a table, which is more exact but takes a sixth of a second for each SN or node, would be too slow."""
    return len(survey) > _MOST_TABULATED or bool(survey.photometric.any())


def has_threshold(sample: Sample, sky: Sky) -> bool:
    """Whether a sample's rules can be worked out in this way."""

    def is_monotonic(number: int) -> bool:
        rule = sample.rules[number]
        measured_limit = type(rule) is Logistic and not rule.reads_only_peak
        return (measured_limit or type(rule) in (SignalToNoise, Detection)) and not sky.free[number]

    limits = [number for number, rule in sample.rules.items() if not isinstance(rule, Cuts)]
    return bool(limits) and all(map(is_monotonic, limits))


@torch.no_grad()
def threshold_magnitudes(expansion: Expansion, sample: Sample) -> PeakMagnitudes:
    """The terms of m for each SN of a sample. Its cuts on the fit are left out."""
    sample = replace(sample, rules={k: rule for k, rule in sample.rules.items() if not isinstance(rule, Cuts)})
    order = expansion.sky.counts[sample.rows].argsort(stable=True)  # so that a batch needs little padding
    batches, stream = sample.rows[order].split(_SUPERNOVAE_AT_ONCE), int(torch.randint(2**31, ()))

    def one(number: int) -> PeakMagnitudes:
        with seeded(stream, number):
            return _regressed(expansion, sample, batches[number])

    return PeakMagnitudes.join(in_processes(one, range(len(batches)), "Simulating the selection"), 0)[order.argsort()]


def _light_curves(expansion: Expansion, rows: Tensor) -> Values:
    """The parameters of some SNe's light curves but δM, in shapes that broadcast to (pairs, 2, SNe)."""
    population = expansion.sky.offsets.population
    stretch, colour, dust, r_v = torch.quasirandom.SobolEngine(4, True, 0).draw(_PAIRS).T[..., None, None]
    sign, shape = torch.tensor([[1.0], [-1.0]]), (_PAIRS, 1, len(rows))
    priors = population.local_priors(expansion.at, rows)
    values = {
        "theta1": _STRETCH * ndtri(stretch),
        "A_V": _MOST_DUST * dust.square(),
        "R_V": _R_V[0] + r_v * (_R_V[1] - _R_V[0]),
        "delta_t": quantiles(priors["delta_t"], torch.randn(shape).double() * sign),
        "epsilon": torch.randn(*shape, population.epsilon_size) * sign[..., None],
    }
    if INTRINSIC_COLOUR in priors:
        values[INTRINSIC_COLOUR] = _COLOUR * ndtri(colour)
    return values


def _thresholds(expansion: Expansion, sample: Sample, rows: Tensor, values: Values, bands: list[str]) -> list[Tensor]:
    """Each light curve's threshold with each of some bands made fainter in turn. An empty name changes no band."""
    stream, level, found = int(torch.randint(2**31, ())), torch.rand(values["delta_t"].shape), []
    typical = expansion.curves(sample, rows, {**values, "delta_M": torch.zeros_like(level)}, _no_fit, normal_light)
    fluxes = {band: typical.true(typical.view(band)) for band in sample.bands}
    for fainter in bands:
        grey = torch.zeros_like(level)
        for halving in range(1, _BISECTIONS + 1):
            known = {
                ("true", band): flux * (-FLUX_PER_MAG * (grey + _BAND_STEP * (band == fainter))).exp()[..., None]
                for band, flux in fluxes.items()
            }
            with seeded(stream):  # the same noise at every brightness
                curves = replace(typical, values={**values, "delta_M": grey}, known=known)
                kept = level < expansion.chance(sample, curves.measures())
            grey = grey + torch.where(kept, _RANGE, -_RANGE) / 2**halving
        found.append(grey)
    return found


def _no_fit(_: object) -> Tensor:
    raise AssertionError("No rule that has a threshold reads the fit.")


def _regressed(expansion: Expansion, sample: Sample, rows: Tensor) -> PeakMagnitudes:
    values = _light_curves(expansion, rows)
    (threshold,), theta1, a_v = _thresholds(expansion, sample, rows, values, [""]), values["theta1"], values["A_V"]
    columns = [torch.ones_like(a_v), theta1, theta1.square(), a_v, a_v / values["R_V"]]
    design = torch.cat([*columns, values.get(INTRINSIC_COLOUR, 0 * a_v)], -1).expand(-1, 2, -1).flatten(0, 1).double()
    m = -threshold.flatten(0, 1).double()
    terms = torch.linalg.pinv(design) @ m
    variance = (m - design @ terms).square().sum(0) / (len(design) - design.shape[1] / 2)
    base, by_stretch, by_stretch_squared, grey_dust, red_dust, by_colour = terms.float()
    by_dust = torch.zeros(len(rows), len(DUST_POWERS))
    by_dust[:, DUST_POWERS.index(0)], by_dust[:, DUST_POWERS.index(-1)] = grey_dust, red_dust
    by_offsets = _by_offsets(expansion, sample, rows, values)
    return PeakMagnitudes(base, by_stretch, by_stretch_squared, by_colour, variance.float(), by_dust, by_offsets)


def _by_offsets(expansion: Expansion, sample: Sample, rows: Tensor, values: Values) -> Tensor:
    """How each shared offset moves m, shape (SNe, offsets). Each band counts by how much it moves the threshold."""
    sky = expansion.sky
    if not sky.offsets.size:
        return torch.zeros(len(rows), 0)
    few = {name: value[:_PAIRS_FOR_BANDS] for name, value in values.items()}
    usual, *fainter = _thresholds(expansion, sample, rows, few, ["", *sample.bands])
    shares = (usual - torch.stack(fainter)).sum((1, 2)) + 1e-6
    moves = torch.stack([sky.band_offsets(sky.view(band, rows)) for band in sample.bands])
    return ((shares / shares.sum(0))[..., None] * moves).sum(0)
