"""Whatever an effect returns acts or is an error, whatever the order of the effects."""

from itertools import permutations

import pytest
import torch
from helpers import cadence

from side.effects import Cosmology, Covariates, Drift, Effect, MassSplit, Stretch
from side.errors import SideError
from side.priors import Priors
from side.simulator import Simulator, bind
from side.training.preflight import check_model

SURVEY = cadence(12)


class Own(Effect):
    """Adds the global `slope`, and returns what `change` makes of it."""

    def __init__(self, change):
        super().__init__()
        self.change = change

    def prepare(self, survey):
        self.keep(z=survey.each("z"), owner=survey.owner)

    def priors(self, table):
        return {"slope": "Normal(0, 1)"}

    def population(self, given, index):
        return self.change(given, given["slope"] * self.z[index])


def checked(*effects, **priors):
    simulator, population = bind(Simulator(), Priors(**priors, effects=dict(enumerate(effects))), SURVEY)
    check_model(simulator, population)
    return population


def test_a_stretch_acts_without_being_declared():
    population = checked(Own(lambda given, x: {"theta1_mean": x}))
    found = population.conditionals(population.trial_values() | {"slope": torch.tensor([5.0])})["theta1"].mean
    assert found.numpy() == pytest.approx(5 * SURVEY.each("z"))


def test_every_order_gives_the_same_population():
    own = Own(lambda given, x: {"tau": given["tau"] * x.exp(), "theta1_mean": x})
    effects, found = (own, MassSplit(), Drift(), Covariates(mu_R=["z"])), []
    for order in permutations(effects):
        population = Priors(effects=dict(enumerate(order))).bind(SURVEY, 3)
        priors = population.conditionals(population.trial_values())
        found.append(torch.stack([priors["A_V"].rate, priors["theta1"].mean, priors["R_V"].base.loc]))
    assert all(torch.allclose(each, found[0]) for each in found) and found[0].std(1).min() > 0


class Scaled(Own):
    nuisances = 1

    def magnitudes(self, values, normals):
        return values["slope"][:, None] * normals[:, self.owner, 0]


class Undeclared(Own):
    def magnitudes(self, values, normals):
        return values["slope"][:, None] * self.z[self.owner]


@pytest.mark.parametrize(
    "effects, priors, words",
    [
        ([Own(lambda given, x: {"theta_mean": x})], {}, "returns theta_mean, which nothing reads.*theta1_mean"),
        ([Own(lambda given, x: {"offset": given["ofset"] + x})], {}, "reads 'ofset'.*offset"),
        ([Own(lambda given, x: {"offset": given["colour_mean"] + x})], {}, "reads 'colour_mean', which this model"),
        ([Own(lambda given, x: {"theta1_mean": x})], {"theta1": 0.0}, "slope changes nothing"),
        ([Own(lambda given, x: {"tau_factor": x.exp()})], {"A_V": 0.2}, "slope changes nothing"),
        ([Own(lambda given, x: {"tau": x.exp()})], {}, "undoes the global tau"),
        ([Own(lambda given, x: {"theta1_mean": x}), Stretch()], {}, "undoes the global theta1_mean"),
        ([Own(lambda given, x: {"tau": x.exp()}), MassSplit()], {}, "Own, MassSplit each set tau"),
        ([Own(lambda given, x: {"offset": given["offset"] * x}), Cosmology()], {}, "depends on their order"),
        ([Scaled(lambda given, x: {})], {}, r"scales an SN's nuisance.*effects=\[colour\]"),
        ([Undeclared(lambda given, x: {})], {}, "List it in `direct`"),
    ],
)
def test_an_effect_that_cannot_act_is_an_error(effects, priors, words):
    with pytest.raises(SideError, match=words):
        checked(*effects, **priors)
