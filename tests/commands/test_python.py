"""The commands as functions, the example notebook, and the forecast."""

import nbformat
import numpy as np
import pytest
from helpers import ROOT, mock_model, plain_normal
from nbclient import NotebookClient

import side
from side.__main__ import COMMANDS
from side.inference.forecast import expected_posterior
from side.mocks.mock import TABLE_1
from side.priors import Priors

pytestmark = pytest.mark.slow


def test_the_notebook_runs_and_shows_its_results(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output["data"] for cell in notebook.cells for output in cell.get("outputs", ()) if "data" in output]
    assert sum("<img" in data.get("text/html", "") for data in shown) >= 4
    assert any("image/png" in data for data in shown)


def test_every_command_has_a_documented_function():
    documents = [getattr(side, name).__doc__ for name in side.__all__]
    for command in COMMANDS.keys() - {"store", "fit", "compare"}:
        assert any(text.startswith(f"side.{command}:") for text in documents), command
    assert all(f"`{name}`" in (ROOT / "docs" / "reference.md").read_text() for name in side.__all__)


@pytest.mark.parametrize(
    ("option", "message"), [("survey=cps", "Could not find"), ("survey.sise=3", "Did you mean"), ("-m", "no option")]
)
def test_a_bad_option_is_an_error_that_leaves_nothing(tmp_path, option, message):
    with pytest.raises(side.SideError, match=message):
        side.train_run(option, folder=tmp_path / "run")
    with pytest.raises(side.SideError, match="survey.path is not set"):
        side.inspect_survey("survey=snana", folder=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_a_forecast_gives_the_widths_of_whole_posteriors():
    models = [mock_model(250, Priors(delta_t=0, sigma_R=0.5), seed=seed) for seed in range(6)]
    widths = [plain_normal(*own).posterior(own[0].survey.points("flux"), 2048, 0).summary() for own in models]
    truth = {name: TABLE_1[name] for name in models[0][1].globals}
    found = expected_posterior(plain_normal(*models[0]), truth, 8, 0).summary()
    for name, own in found.items():
        assert own["std"] == pytest.approx(np.mean([each[name]["std"] for each in widths]), rel=0.1), name
        assert own["median"] == pytest.approx(truth[name], abs=0.2 * own["std"])
