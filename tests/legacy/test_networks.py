import pytest
import torch
from helpers import config_of, mock_model
from torch import nn

from side.legacy.estimator import Estimator
from side.legacy.losses import Binary, Contrastive
from side.legacy.networks.compression import targets_of
from side.legacy.networks.layout import Layout
from side.legacy.regression import fit_compression
from side.legacy.rounds import Rounds
from side.mocks.mock import TABLE_1
from side.networks.layers import leaky_pop, whitening
from side.priors import Priors
from side.runs.building import build
from side.tensors import asinh


@pytest.fixture(scope="module")
def model():
    simulator, population = mock_model(5, Priors())
    compression, windows = fit_compression(simulator, population, 0)
    return simulator, Layout(simulator.survey, compression, population.truncated(windows=windows))


def sizes(mlp):
    kinds = [type(layer) for layer in mlp.layers]
    assert kinds == [nn.Linear, nn.BatchNorm1d, nn.ReLU] * (len(kinds) // 3) + [nn.Linear] and mlp.skip is None
    return [mlp.layers[0].in_features] + [layer.out_features for layer in mlp.layers if isinstance(layer, nn.Linear)]


def test_paper_network_has_the_shapes_of_table_2(model):
    layout = model[1]
    network = build(config_of("network=paper"), "network").build(layout)
    assert [tuple(layer.weight.shape) for layer in network.embedding.layers] == [
        (256, len(c)) for c in layout.survey.curves
    ]
    assert sizes(network.head) == [256, 256, 256, 32]
    assert sizes(network.summariser.mlp) == [5 * 32, 256, 256, 256, 256] and network.summariser.dropout.p == 0.5
    ratios, local = network.global_ratio, network.local_ratio
    assert [sizes(mlp) for mlp in ratios.parameters_in] == [[n, 256, 256, 256] for n in (1, 1, 2)]
    assert [sizes(mlp) for mlp in ratios.classifiers] == [[512, 256, 256, 256, 1]] * 3 and ratios.alpha == 2
    assert [sizes(mlp) for mlp in local.parameters_in] == [[1, 128, 16]] * 5
    assert [sizes(mlp) for mlp in local.survey_in] == [[256, 128, 16]] * 5
    assert [sizes(mlp) for mlp in local.classifiers] == [[16 + 16 + 32 + 2, 128, 128, 128, 1]] * 5
    assert type(network.criterion) is Binary
    assert leaky_pop(torch.tensor([-3.0, 0.5]), 2).tolist() == [-12, 0.75]


@pytest.mark.parametrize(
    "options",
    [
        "network=additive",
        "network=additive_wide network/loss=binary",
        "network=additive network/summariser=pooled",
        "network=additive network/summariser=concatenated simulator=counts",
        "network=paper",
    ],
)
@pytest.mark.long
def test_every_network_learns_from_the_whole_prior(options, tmp_path):
    small = "training.budget=1 training.surveys=4096 training.steps_per_epoch=30 trainer.max_epochs=3 store.limit_gb=0"
    config = config_of(*options.split(), *small.split(), "truncation=none", "training.validation=0.1")
    simulator, population = mock_model(5, simulator=build(config, "simulator"))
    parts = [build(config, key) for key in ("network", "truncation", "training", "trainer", "store")]
    estimator = Rounds(simulator, population, *parts, seed=0).run(tmp_path)
    data, truth, _ = estimator.simulate(simulator, 64)
    draws = estimator.global_draws(data, 256)
    means = (draws.weight[..., None] * draws.unit).sum(1)
    assert torch.corrcoef(torch.stack([means[:, 0], truth[:, 0]]))[0, 1] > 0.7
    posterior = estimator.posterior(simulator.survey.points("flux"), 512, 64)
    assert all(draws.shape == (64, 5) and torch.tensor(draws).isfinite().all() for draws in posterior.locals.values())
    assert posterior.locals["A_V"].min() >= 0 and posterior.locals["R_V"].min() >= 1.1999


def test_additive_ratio_is_a_sum_over_supernovae(model):
    simulator, layout = model
    network = build(config_of("network=additive"), "network").build(layout)
    data, unit = Estimator(network).simulate(simulator, 3)[0], torch.rand(7, 4)
    code = network.encode(data)[1]
    each = network.global_ratio(network.summariser.terms(code), unit)[:, :, 0].sum(1)
    torch.testing.assert_close(
        network.log_ratio(network.summariser(code), unit.expand(3, -1, -1)), each, atol=1e-4, rtol=1e-4
    )


def test_compression_is_as_precise_as_it_claims(model):
    simulator, layout = model
    values = layout.population.sample(2048, TABLE_1, 4)
    compression = layout.compression
    errors = compression(simulator(values)).summary - targets_of(values, compression.names)
    ratio = (errors.square().mean(0).sqrt() / compression.deviation).median(0).values
    assert ((ratio > 0.7) & (ratio < 1.6)).all(), ratio
    truth, (low, high) = torch.tensor(simulator.survey.truth["delta_t"]), layout.population.windows
    assert ((low < truth) & (truth < high) & (high - low < 6)).all()


@pytest.mark.parametrize("loss", [Contrastive(), Binary()])
def test_losses_are_least_at_the_log_ratio(loss):
    posterior = torch.tensor([0.7, 0.3])
    logits = torch.zeros(2, requires_grad=True)
    optimiser = torch.optim.SGD([logits], 1.0)
    assert float(loss(logits.detach(), posterior)) == pytest.approx(0, abs=1e-6)
    for _ in range(200):
        optimiser.zero_grad()
        loss(logits, posterior).backward()
        optimiser.step()
    odds = (posterior[0] / posterior[1]).log()  # the binary loss weighs each candidate against the other one
    assert float((logits[0] - logits[1]).detach()) == pytest.approx(
        float(odds) * (2 if type(loss) is Binary else 1), abs=1e-3
    )


def test_numerical_helpers():
    x = torch.tensor([-1e12, -50, -1e-3, 0, 2, 1e12])
    torch.testing.assert_close(asinh(x), x.asinh())
    assert whitening(torch.tensor([[5.0, 1], [5.0, 5]]))[1].tolist() == [1, 2]
