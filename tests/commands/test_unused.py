"""An option that a user types either acts, or is named."""

import pytest
from helpers import config_of

from side.commands import unused
from side.commands.arguments import key_of
from side.runs.building import read_model


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("effects=[calibration] priors.effects.calibration.floor=0.3", ["priors.effects.calibration.floor"]),
        ("effects=[cosmology] mock.truth.w0=-0.3 mock.truth.w=-1.2", ["mock.truth.w0"]),
        ("priors.R_V=3.1 priors.mu_R=2 priors.tau=0.3", ["priors.mu_R"]),
        ("training.surveys=64 training.light_curves=900", ["training.light_curves"]),
        ("effects=[calibration,cosmology] priors.effects.calibration.sigma=0.03", []),
    ],
)
def test_only_the_options_that_do_nothing_are_named(monkeypatch, options, named):
    typed = list(map(key_of, options.split()))
    monkeypatch.setattr(unused, "overridden_keys", lambda: typed)
    simulator, population = read_model(config := config_of("survey.size=3", *options.split()))
    unused.note_unused(config, simulator.survey, population)
    assert [key for key in typed if f"{key} (" in " ".join(simulator.survey.journal.warnings)] == named
