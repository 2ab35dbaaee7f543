"""A batch of light curves as a rule sees it. Nothing is simulated until the rule asks for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from side.errors import SideError, listing
from side.priors.effect import ErrorModel
from side.simulator.forward import MAX_GREY
from side.simulator.instruments import above
from side.simulator.parts import view as module_view
from side.simulator.sky import VECTORS, Light, Sample, Sky, Values, View, normal_light
from side.survey.lightcurve import FLUX_PER_MAG
from side.survey.selection.rules import KEY, magnitude


class Points:
    """The measurements of a batch in some bands, as `side.survey.selection.candidates.Points` describes them."""

    def __init__(self, curves: Curves, bands: list[str]) -> None:
        self._curves, self._views = curves, [curves.view(band) for band in bands]
        self.real, self.phase = self._joined(lambda view: view.real), self._joined(lambda view: view.phase)
        self.mjd = self._joined(lambda view: curves.sky.mjd[view.points])

    def _joined(self, part: Callable[[View], Tensor]) -> Tensor:
        return part(self._views[0]) if len(self._views) == 1 else torch.cat([part(view) for view in self._views], -1)

    @cached_property
    def true(self) -> Tensor:
        self._curves.read_truth = True
        return self._joined(self._curves.true)

    @cached_property
    def measured(self) -> Tensor:
        return self._joined(self._curves.measured)

    @cached_property
    def error(self) -> Tensor:
        return self._joined(self._curves.error)


@dataclass
class Curves:
    """A batch of light curves of one survey. `side.survey.selection.candidates.Candidates` is what a rule may use.

    Attributes:
        rows: Which SNe, shape (SNe,). They may repeat.
        values: The parameters of the light curves.
        effects: The magnitudes that the globals add to every point of the survey, shape (surveys, points).
        surveys: Each SN's row of `effects`, and of `observed`.
        fit: Gives the fitted stretch and colour, shape (..., SNe, 2).
        light: The kind of transient.
        errors: The true errors, in the shape of `effects`, if they are not the reported ones. A rule sees the reported.
        observed: FLUXCAL of shape (surveys, points) to take as measured, in place of new noise.
        wanted: Marks the curves whose fit is needed, if not all are.
        read_truth: Whether any rule has asked for a true flux so far.
        known: What has been simulated so far, by kind and band.
        views: The points of each band that has been asked for.
    """

    sky: Sky
    sample: Sample
    rows: Tensor
    values: Values
    effects: Tensor
    surveys: Tensor
    fit: Callable[[Curves], Tensor]
    light: Light = normal_light
    errors: ErrorModel | None = None
    observed: Tensor | None = None
    wanted: Tensor | None = None
    read_truth: bool = False
    known: dict[tuple[str, str], Tensor] = field(default_factory=dict)
    views: dict[str, View] = field(default_factory=dict)

    @property
    def bands(self) -> list[str]:
        return self.sample.bands

    @property
    def survey_names(self) -> tuple[str, ...]:
        return self.sample.names

    def has(self, band: str) -> bool:
        return bool(self.sky.matches(band, self.sample))

    def points(self, *bands: str) -> Points:
        names = [name for band in bands for name in self.sky.bands(band, self.sample)]
        return Points(self, list(dict.fromkeys(names)) or self.bands)

    def peak(self, band: str) -> Tensor:
        self.read_truth = True
        own = self.sky.peak_view(self.sky.bands(band, self.sample)[0], self.sample, self.rows)
        return magnitude(self._flux(own)[..., 0])

    def fitted(self) -> tuple[Tensor, Tensor]:
        stretch, colour = self._once("fit", "", lambda: self.fit(self)).unbind(-1)
        return stretch, colour

    def fact(self, name: str) -> Tensor:
        found = self.sky.fact(name)[self.rows]
        if unknown := [self.sky.survey.snids[s] for s in self.rows[found.isnan()].unique()]:
            raise SideError(f"{KEY} needs the {name} of {listing(unknown)}. Give it in survey.overrides.")
        return found

    @property
    def shape(self) -> torch.Size:
        return torch.broadcast_shapes(*(v.shape[:-1] if k in VECTORS else v.shape for k, v in self.values.items()))

    def view(self, band: str) -> View:
        if band not in self.views:
            self.views[band] = self.sky.view(band, self.rows)
        return self.views[band]

    def _once(self, what: str, band: str, make: Callable[[], Tensor]) -> Tensor:
        if (what, band) not in self.known:
            self.known[what, band] = make()
        return self.known[what, band]

    def _flux(self, view: View) -> Tensor:
        factor = self.sky.dimming(view, self.values, self.effects[self.surveys[:, None], view.points]) * view.real
        grey = (-FLUX_PER_MAG * self.values["delta_M"].clamp(-MAX_GREY, MAX_GREY)).exp()
        return self.light(view, self.sky.with_held_sed(self.values)) * factor * grey[..., None]

    def true(self, view: View) -> Tensor:
        return self._once("true", view.band, lambda: self._flux(view))

    def measured(self, view: View) -> Tensor:
        if self.observed is not None:
            return self.observed[self.surveys[:, None], view.points] * view.real
        return self._once("measured", view.band, lambda: self._measure(view) * view.real)

    def _measure(self, view: View) -> Tensor:
        measured, least = self._instrument("forward", view, self.true), self.sky.least_flux
        if self.errors is None and least is None:
            return measured
        mean, variance = (self._instrument(method, view, self.true) for method in ("mean", "variance"))
        if self.errors is not None:
            own = ErrorModel(*(part[self.surveys[:, None], view.points] for part in self.errors))
            measured, variance = own.measure(self.true(view), mean, measured), own.variance(self.true(view), variance)
        return measured if least is None else above(least[view.points], mean, variance.sqrt(), measured)

    def error(self, view: View) -> Tensor:
        source = self.true if self.observed is None else self.measured
        return self._instrument("variance", view, source).sqrt().where(view.real, 1.0)

    def _instrument(self, method: str, view: View, flux: Callable[[View], Tensor]) -> Tensor:
        """The instrument's noise or variance in one band. One that is not pointwise needs whole light curves."""
        noise, survey = self.sky.simulator.noise, self.sky.survey
        if noise._pointwise:
            return getattr(module_view(noise, **{k: b[view.points] for k, b in noise.named_buffers()}), method)(
                flux(view)
            )

        def of_whole_curves() -> Tensor:
            own = replace(survey, curves=tuple(survey.curves[s] for s in self.rows.tolist()), truth=None)
            whole, real = self.whole(flux)
            found = getattr(self.sky.simulator.settings.instrument.bind(own), method)(
                whole[..., real].reshape(-1, int(real.sum()))
            )
            return torch.zeros_like(whole).masked_scatter_(
                real, found.float().expand(whole[..., real].shape[:-1].numel(), -1)
            )

        whole = self._once(method, "", of_whole_curves)
        return whole.gather(-1, self._places(view).expand(*whole.shape[:-1], -1))

    def _places(self, view: View) -> Tensor:
        return view.points - self.sky.starts[self.rows, None]

    def whole(self, flux: Callable[[View], Tensor]) -> tuple[Tensor, Tensor]:
        """`true` or `measured` in each SN's own order of points, shape (..., SNe, slots), and which slots are real."""
        counts, views = self.sky.counts[self.rows, None], [self.view(band) for band in self.bands]
        parts = torch.cat([flux(view) for view in views], -1)
        places = torch.cat([self._places(view) for view in views], -1).expand_as(parts)
        found = parts.new_zeros(*parts.shape[:-1], int(counts.max())).scatter_add_(-1, places, parts)
        return found, torch.arange(found.shape[-1]) < counts

    def pick(self, draws: Tensor, supernovae: Tensor) -> Curves:
        """Some of a batch of shape (draws, SNe), with the noise that they already have."""

        def own(tensor: Tensor, more: bool) -> Tensor:
            return tensor.expand(*shape, *tensor.shape[-1:] * more)[draws, supernovae]

        shape, rows = self.shape, self.rows[supernovae]
        values = {name: own(value, name in VECTORS) for name, value in self.values.items()}
        surveys = self.surveys[supernovae]
        picked = replace(self, rows=rows, values=values, surveys=surveys, wanted=None, known={}, views={})
        for (what, band), tensor in self.known.items():
            if what in ("measured", "forward"):
                slots = picked.view(band).real.shape[1] if band else int(np.max(self.sky.counts[rows].numpy()))
                picked.known[what, band] = own(tensor, True)[:, :slots]
        return picked

    def measures(self) -> dict[int, Tensor]:
        """What each of the survey's rules measures, by the rule's place among all the rules."""
        return {number: self.measure(number) for number in self.sample.rules}

    def measure(self, number: int) -> Tensor:
        rule = self.sample.rules[number]
        try:
            return torch.as_tensor(rule.measure(self)).float().expand(self.shape)
        except (NotImplementedError, RuntimeError, TypeError, AttributeError) as error:
            raise SideError(
                f"{KEY}: {type(rule).__name__}.measure failed ({type(error).__name__}: {error}). It must give one"
                " number for each light curve, in a tensor of shape (..., SNe)."
            ) from error
