"""The hierarchical model (table 1), written once in Pyro for both simulation and NUTS.

    δM ~ N(0, σ0² + σ_μ²)      A_V ~ Exponential(mean τ)      R_V ~ N(μ_R, σ_R²) on [1.2, ∞)

Networks see the free globals as `unit` coordinates: each one's prior CDF within the truncation box. There the
prior is uniform, and the ratio is the posterior density.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution

from side.priors.columns import Columns
from side.priors.distributions import Quantiles, Truncated, UnitNormals, limits, parse, quantile
from side.priors.effect import Effect, Index, Restriction
from side.priors.locals import (
    Switches,
    blended,
    components,
    dust_factor,
    grey_scatter,
    hierarchical,
    slopes,
    standardisation,
)
from side.priors.ordering import order_of
from side.priors.parameters import ALL_LOCALS, GLOBALS, LOCALS
from side.survey import Survey
from side.survey.selection.options import priors_of

__all__ = ["EVERY", "GLOBALS", "LOCALS", "Box", "Population", "Prior", "Switches", "grey_scatter"]
Prior = float | Truncated | None
"""Fixed, a distribution of its own, or drawn from the population."""
Box = dict[str, tuple[float, float]]
EVERY = slice(None)


class Population:
    """The priors of one survey's parameters.

    Attributes:
        globals: The distribution of each free global, within the box.
        local_names: The free locals.
        fixed: Values by name.
        epsilon_size: The unit normals of each SN: those of ε, then the effects' nuisances.
        direct: The free globals that change fluxes, not only the locals' distributions.
        windows: Each SN's bounds of Δt, shape (2, SNe), once it is truncated.
    """

    _rows: Tensor | None = None
    """In a part, the indices by which the effects know its SNe."""
    _made_for: object = None
    _order: Sequence[int] = ()
    faults: Sequence[str] = ()
    """Why its effects cannot all act as they are written, if so."""

    def __init__(
        self,
        priors: Mapping[str, Prior],
        bounds: Box,
        survey: Survey,
        epsilon_size: int,
        effects: Sequence[Effect] = (),
    ) -> None:
        self.size, self.bounds, self.effects = len(survey), bounds, list(effects)
        self.epsilon_size = epsilon_size + sum(effect.nuisances for effect in effects)
        self.sigma_mu = torch.tensor(survey.sigma_mu, dtype=torch.float32)
        self.fixed = {name: prior for name, prior in priors.items() if isinstance(prior, float)}
        self.whole = {name: prior for name, prior in priors.items() if isinstance(prior, Truncated)}
        self.globals = {name: prior for name, prior in self.whole.items() if name not in LOCALS}
        self.local_names = [name for name in self.locals if name not in self.fixed]
        self.direct = [name for effect in effects for name in effect.direct if name in self.globals]
        self.windows: Tensor | None = None
        self._of_rules = list(priors_of(survey.rules))
        self._of_inferred_limits = list(priors_of(tuple(rule for rule in survey.rules if rule.inferred)))
        if self.effects:
            self._order, self.faults = order_of(self.effects, self.trial_values(), self.size)

    def trial_values(self) -> dict[str, Tensor]:
        """Every global in shape (1,), with the free ones away from their medians, at which many would do nothing."""
        free = self.columns(self.stacked(torch.full((1, len(self.globals)), 0.6)).float())
        return dict(self.with_fixed(free))

    @property
    def locals(self) -> tuple[str, ...]:
        """Every local of this model, free or fixed."""
        return ALL_LOCALS if any(effect.intrinsic_colour for effect in self.effects) else LOCALS

    @property
    def switches(self) -> list[str]:
        """The effects' unknowns, of which each SN has its own. The population is a mixture if there are any."""
        return list(dict.fromkeys(name for effect in self.effects for name in effect.switches))

    @property
    def nuisances(self) -> int:
        """How many of each SN's unit normals are the effects'."""
        return sum(effect.nuisances for effect in self.effects)

    @property
    def added_locals(self) -> dict[str, int]:
        """The nuisances that effects name, each with its place counted from the end of the unit normals."""
        names = [name for e in self.effects for name in [*e.local_names, *[""] * e.nuisances][: e.nuisances]]
        return {name: place - len(names) for place, name in enumerate(names) if name}

    @property
    def noise_globals(self) -> list[str]:
        """The free globals that set the flux errors."""
        return [name for effect in self.effects for name in effect.noise_globals if name in self.globals]

    @property
    def held_globals(self) -> list[str]:
        """The free globals that a summary depends on. It is made at one value of each, and expanded about that."""
        return self.direct + self.noise_globals

    @property
    def rule_globals(self) -> list[str]:
        """The free parameters of the survey's rules of selection, such as a magnitude limit."""
        return [name for name in self._of_rules if name in self.globals]

    @property
    def nuisance_globals(self) -> list[str]:
        """The free globals that are only there to be marginalised, such as zero points, unless there are no others."""
        names = [name for effect in self.effects for name in effect.nuisance_globals if name in self.globals]
        names += [name for name in self._of_inferred_limits if name in self.globals]
        return names if len(names) < len(self.globals) else []

    @property
    def restrictions(self) -> dict[str, Restriction]:
        """The effects' nested models that restrict only free globals."""
        found = {label: nested for effect in self.effects for label, nested in effect.restrictions().items()}
        return {k: v for k, v in found.items() if (v.pins or v.ties) and {*v.pins, *v.ties} <= self.globals.keys()}

    @property
    def offsets(self) -> list[str]:
        """The free globals that a network can remove from the data. It needs every direct one, and not all globals."""
        shifts = "delta_M" in self.local_names and "delta_M" not in self.whole and "delta_M" not in self.bounds
        named = [name for effect in self.effects for name in effect.pure_shifts if name in self.globals]
        names = [name for name in named if shifts or name in self.direct]
        return names if set(self.direct) <= set(names) and len(names) < len(self.globals) else []

    def share(self, name: str) -> float:
        """How much of a global's whole prior lies in the box."""
        return 1.0 if self.globals[name] is self.whole[name] else float(self.globals[name].mass)

    def typical(self) -> dict[str, Tensor]:
        """The free globals' medians."""
        return self.from_unit(torch.full((len(self.globals),), 0.5))

    @property
    def box(self) -> Box:
        return {name: self.limits(name) for name in self.globals}

    def limits(self, name: str, whole: bool = False) -> tuple[float, float]:
        """The bounds of a parameter that has a prior of its own, within the box or before truncation."""
        low, high = limits(self.whole[name] if whole else self.globals.get(name, self.whole[name]))
        return float(low), float(high)

    def truncated(self, box: Box | None = None, windows: Tensor | None = None) -> Population:
        """A copy of the priors, with some globals cut to a box or Δt to a window for each SN."""
        other = copy.copy(self)
        other.globals = self.globals | {name: Truncated(self.whole[name], *ends) for name, ends in (box or {}).items()}
        other.windows = self.windows if windows is None else windows
        return other

    def extended(self, effect: Effect) -> Population:
        """A copy with one more effect, which must act only through `population`. The new globals come last."""
        other = copy.copy(self)
        added = {name: Truncated(parse(name, text)) for name, text in effect.priors({}).items()}
        other.effects, other.whole, other.globals = [*self.effects, effect], self.whole | added, self.globals | added
        other._order = [*self._order, len(self.effects)]
        return other

    def with_effects(self, effects: Sequence[Effect]) -> Population:
        """A copy with all or some of its effects, or with copies of them, which keep their order of acting."""
        other, kinds = copy.copy(self), [*(type(self.effects[place]) for place in self._order), *map(type, effects)]
        other.effects = list(effects)
        if [*map(type, effects)] != [*map(type, self.effects)]:
            other._order = sorted(range(len(effects)), key=lambda place: kinds.index(type(effects[place])))
        return other

    def on(self, survey: Survey, effects: Sequence[Effect]) -> Population:
        """The priors of other SNe, with some of the effects, which must already be bound to those."""
        other = self.with_effects(effects)
        other.size, other._rows = len(survey), None
        other.epsilon_size = self.epsilon_size - self.nuisances + other.nuisances
        other.sigma_mu = torch.tensor(survey.sigma_mu, dtype=torch.float32)
        other.direct = [name for effect in effects for name in effect.direct if name in self.globals]
        other.windows = None if self.windows is None else self.windows[:, :1].expand(2, len(survey))
        return other

    def with_fixed(self, free: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """Some free globals by name, together with the fixed parameters."""
        fixed = {name: torch.tensor([value]) for name, value in self.fixed.items() if name not in free}
        return free | fixed if isinstance(free, Columns) else fixed | dict(free)

    def part(self, supernovae: slice) -> Population:
        """The priors of some of the SNe."""
        other = copy.copy(self)
        other._rows = (torch.arange(self.size) if self._rows is None else self._rows)[supernovae]
        other.size, other.sigma_mu = len(other._rows), self.sigma_mu[supernovae]
        other.windows = None if self.windows is None else self.windows[:, supernovae]
        return other

    def from_unit(self, unit: Tensor) -> dict[str, Tensor]:
        """The free globals at unit coordinates of shape (..., globals)."""
        return {name: prior.icdf(unit[..., i].double()) for i, (name, prior) in enumerate(self.globals.items())}

    def stacked(self, unit: Tensor) -> Tensor:
        """`from_unit` as one tensor of shape (..., globals). It takes most priors at once, for speed."""
        return self._tables()[1](unit)

    def columns(self, values: Tensor) -> Columns:
        """The free globals by name, from one tensor of shape (..., globals)."""
        return Columns(self._tables()[0], values)

    def _tables(self) -> tuple[dict[str, int], Quantiles]:
        if self._made_for is not self.globals:  # a copy with other priors has another dictionary of them
            places = {name: place for place, name in enumerate(self.globals)}
            self._made, self._made_for = (places, Quantiles(list(self.globals.values()))), self.globals
        return self._made

    def to_unit(self, values: Mapping[str, Tensor], dtype: torch.dtype = torch.float32) -> Tensor:
        """Single precision reaches only five deviations into a prior's upper tail."""
        return torch.stack([prior.cdf(values[name].double()) for name, prior in self.globals.items()], -1).to(dtype)

    def _before_effects(self, free: Mapping[str, Tensor], index: Index) -> tuple[Mapping[str, Tensor], Index]:
        """Every global with the starting values of the population, and the SNe as the effects know them."""
        given = free if isinstance(free, Columns) else {k: torch.as_tensor(v).float() for k, v in free.items()}
        given = given | {name: torch.tensor(value) for name, value in self.fixed.items() if name not in free}
        given |= {"offset": torch.zeros(()), "distance": torch.zeros(()), "sigma_mu": self.sigma_mu[index]}
        return given, index if self._rows is None else self._rows[index]

    def chances(self, free: Mapping[str, Tensor], index: Index = EVERY) -> dict[str, Tensor]:
        """The probability of each of `switches` for some SNe, for free globals of shape (..., 1)."""
        if not self.switches:
            return {}
        given, rows = self._before_effects(free, index)
        return {name: chance for effect in self.effects for name, chance in effect.chances(given, rows).items()}

    def cases(self, free: Mapping[str, Tensor], index: Index = EVERY) -> list[tuple[Tensor, Switches]]:
        """Each component of the mixture: ln of its share before any selection, and its switches."""
        return components(self.chances(free, index))

    def draw_switches(self, free: Mapping[str, Tensor], shape: Sequence[int], index: Index = EVERY) -> Switches:
        """Draw each of `switches`, in a shape (..., SNe)."""
        return {name: (torch.rand(*shape) < chance).float() for name, chance in self.chances(free, index).items()}

    def given(
        self, free: Mapping[str, Tensor], index: Index = EVERY, switches: Switches | None = None
    ) -> Mapping[str, Tensor]:
        """What the population of some SNe depends on, after every effect, for free globals of shape (..., 1).

        Args:
            switches: The mixture's component. Without a choice, one population stands in for the mixture. That
                has its means and variances, and serves proposals, grids and figures.
        """
        if switches is None and self.switches:
            cases = [(log_share, self.given(free, index, own)) for log_share, own in self.cases(free, index)]
            return cases[0][1] | blended(cases)  # type: ignore[operator]
        given, rows = self._before_effects(free, index)
        given = given | switches if switches else given  # type: ignore[operator]
        for place in self._order:
            given |= self.effects[place].population(given, rows)  # type: ignore[operator]
        return given

    def conditionals(
        self, free: Mapping[str, Tensor], index: Index = EVERY, switches: Switches | None = None
    ) -> dict[str, Distribution]:
        """The distribution of each free local for some SNe, given the free globals of shape (..., 1)."""
        return self._conditionals(self.given(free, index, switches), index)

    def _conditionals(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Distribution]:
        found: dict[str, Distribution] = {}
        for name in self.local_names:
            if name == "delta_t" and self.windows is not None:
                found[name] = Truncated(self.whole[name], *self.windows[:, index])
            elif name in self.whole:
                found[name] = self.whole[name]
            else:
                found[name] = hierarchical(name, given, self.bounds.get(name))
        return found

    def local_priors(self, free: Mapping[str, Tensor], index: Index = EVERY) -> dict[str, Distribution | float]:
        """`conditionals`, together with the value of each fixed local."""
        return self.priors_given(self.given(free, index), index)

    def priors_given(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Distribution | float]:
        """`local_priors`, from the result of `given`."""
        return {**{k: value for k, value in self.fixed.items() if k in LOCALS}, **self._conditionals(given, index)}

    def _tied(self, values: Mapping[str, Tensor], given: Mapping[str, Tensor], way: int = 1) -> dict[str, Tensor]:
        """Independent draws of the locals, with what the others do to δM and A_V. A `way` of -1 undoes that."""
        found = dict(values)
        if by_local := slopes(given):
            found["delta_M"] = values["delta_M"] + way * standardisation(by_local, self.with_fixed(values))
        if "dust_power" in given:
            found["A_V"] = values["A_V"] * dust_factor(way * given["dust_power"], self.with_fixed(values)["R_V"])
        return found

    def model(self) -> dict[str, Tensor]:
        """The Pyro model. It returns every parameter, fixed ones too, with `epsilon` as unit normals.

        The sites `delta_M` and `A_V` are those locals before they are tied to the others.
        """
        values = {name: pyro.sample(name, prior) for name, prior in self.globals.items()}
        with pyro.plate("supernovae", self.size, dim=-1):
            switches = {k: pyro.sample(k, dist.Bernoulli(chance)) for k, chance in self.chances(values).items()}
            given = self.given(values, EVERY, switches)
            drawn = {k: pyro.sample(k, prior).float() for k, prior in self._conditionals(given, EVERY).items()}
            values |= self._tied(drawn, given) | switches
            values["epsilon"] = pyro.sample("epsilon", UnitNormals(self.epsilon_size))
        shape = values["epsilon"].shape[:-1]
        return values | {k: torch.full(shape if k in LOCALS else (*shape[:-1], 1), v) for k, v in self.fixed.items()}

    def sample(self, draws: int, given: Mapping[str, Tensor] | None = None, block: int = 1) -> dict[str, Tensor]:
        """Draw globals of shape (draws,), and locals and any switches of shape (draws, SNe).

        Args:
            given: Globals to hold at these values, of shape () or (draws,).
            block: This many consecutive draws share their Δt, which makes simulating them much faster. Δt is
                independent of all else, so each draw by itself is still exact.
        """
        held = {name: torch.as_tensor(value).double().expand(draws)[:, None] for name, value in (given or {}).items()}
        with pyro.validation_enabled(False), poutine.condition(data=held), pyro.plate("surveys", draws, dim=-2):
            values = self.model()
        if block > 1:
            values["delta_t"] = values["delta_t"][::block].repeat_interleave(block, 0)[:draws]
        own = (*self.locals, *self.switches, "epsilon")
        return {name: value if name in own else value[:, 0] for name, value in values.items()}

    def draw_locals(self, free: Mapping[str, Tensor], uniform: Tensor, index: Index = EVERY) -> dict[str, Tensor]:
        """The free locals and any switches of some SNe, from random numbers of shape (free locals, ..., SNe)."""
        switches = self.draw_switches(free, uniform.shape[1:], index)
        given = self.given(free, index, switches)
        pairs = zip(self._conditionals(given, index).items(), uniform, strict=True)
        return self._tied({name: quantile(prior, u).float() for (name, prior), u in pairs}, given) | {**switches}

    def sample_locals(self, unit: Tensor, uniform: Tensor | None = None) -> dict[str, Tensor]:
        """Every local but ε, shape (draws, SNe), for globals at unit coordinates of shape (draws, globals).

        Args:
            uniform: The random numbers to use, shape (free locals, draws, SNe).
        """
        shape = (len(unit), self.size)
        uniform = torch.rand(len(self.local_names), *shape).clamp(min=1e-7) if uniform is None else uniform
        drawn = self.draw_locals(self.from_unit(unit[:, None]), uniform)
        return {name: drawn[name] if name in drawn else torch.full(shape, self.fixed[name]) for name in self.locals}

    def constants(self, draws: int) -> dict[str, Tensor]:
        """The fixed parameters, in the shapes that `sample` gives."""
        return {k: torch.full((draws, self.size) if k in LOCALS else (draws,), v) for k, v in self.fixed.items()}

    def log_density(self, values: Mapping[str, Tensor], given: Collection[str] = ()) -> Tensor:
        """The model's log density at one value of every free parameter, with any switches summed over.

        Args:
            given: The globals whose priors are left out.
        """
        free = {name: values[name] for name in self.globals}
        terms = [prior.log_prob(free[name]) for name, prior in self.globals.items() if name not in given]
        terms += [UnitNormals(self.epsilon_size).log_prob(values["epsilon"])]
        terms += [self.log_cases(values, free).logsumexp(0)]
        return torch.stack([term.sum(dtype=torch.float64) for term in terms]).sum()

    def log_cases(self, local: Mapping[str, Tensor], free: Mapping[str, Tensor]) -> Tensor:
        """ln of each of `cases`' share times its density of the free locals, shape (cases, ..., SNe)."""
        found = []
        for log_share, switches in self.cases(free):
            given = self.given(free, EVERY, switches)
            own = self._tied(local, given, -1)
            if "dust_power" in given:  # the Jacobian
                log_share = log_share + (own["A_V"] / local["A_V"]).log()
            priors = self._conditionals(given, EVERY).items()
            found.append(sum((prior.log_prob(own[name]) for name, prior in priors), log_share))
        return torch.stack(found)

    def log_external(self, free: Mapping[str, Tensor]) -> Tensor:
        """The sum of the effects' `log_likelihood`, for free globals of shape (..., 1)."""
        values = {name: value.double() for name, value in self.with_fixed(free).items()}
        found = (effect.log_likelihood(values) for effect in self.effects)
        return sum((term for term in found if term is not None), torch.zeros((), dtype=torch.float64))

    def log_volume(self, free: Mapping[str, Tensor]) -> Tensor:
        """The sum of the effects' `log_volume`, for free globals of shape (..., 1)."""
        given = self.given(free)
        variance = grey_scatter(given).square() if "sigma_0" in given else torch.zeros(self.size)
        found = (effect.log_volume(given, variance) for effect in self.effects)
        return sum((term for term in found if term is not None), torch.zeros(()))

    def log_conditional(self, local: Mapping[str, Tensor], free: Mapping[str, Tensor], index: Index) -> Tensor:
        """ln p(locals | globals) for each SN, up to terms that do not depend on the globals."""
        priors = self.conditionals(free, index)
        return sum(prior.log_prob(local[name]) for name, prior in priors.items() if name not in self.whole)  # type: ignore[return-value]
