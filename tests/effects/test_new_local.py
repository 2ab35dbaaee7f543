"""A user adds a local of their own, with no change to side."""

import numpy as np
import torch
from helpers import mock_model, plain_normal

from side.effects import Effect
from side.priors import Priors


class HostLight(Effect):
    """Each SN's i band is wrong by its own `host_light` × 0.2 mag, as if its host were poorly subtracted."""

    nuisances, local_names = 1, ("host_light",)

    def prepare(self, survey):
        self.keep(pattern=0.2 * (survey.points("band") == "i_CSP"), owner=survey.owner)

    def magnitudes(self, values, normals):
        return normals[..., 0].index_select(1, self.owner) * self.pattern


def test_a_new_local_is_simulated_inferred_and_reported():
    simulator, population = mock_model(60, Priors(delta_t=0, effects={"host": HostLight()}))
    values = population.sample(1, {name: torch.tensor(simulator.survey.truth[name]) for name in population.globals})
    table = plain_normal(simulator, population).posterior(simulator(values)[0].numpy(), 2048, 400).table()
    pulls = (table["host_light_mean"] - values["epsilon"][0, :, -1].numpy()) / table["host_light_std"]
    assert table["host_light_std"].max() < 0.5  # against the prior's 1
    assert abs(pulls.mean()) < 3 / np.sqrt(60) and 0.75 < pulls.std() < 1.25
