"""The second class: its light curves, its ratio, and the posterior that has both."""

from dataclasses import replace

import numpy as np
import pytest
import sncosmo
import torch
from helpers import DAYS, SPECTRA, WAVELENGTHS, cadence, config_of, mock_model, plain_normal
from scipy import stats

from side import SideError
from side.checks.bounds import failed_draw_warnings, unclassified_warnings
from side.effects import Calibration, Contaminants
from side.effects.templates import CORE_COLLAPSE, Template, entries_of
from side.mocks.mock import TABLE_1
from side.mocks.surveys import Surveys
from side.priors import Priors
from side.runs.building import build
from side.simulator import Simulator, bind
from side.simulator.curves import Curves
from side.simulator.propagation import response
from side.simulator.spectra import PEAK, spectra_of
from side.simulator.spectra import WAVELENGTHS as GRID
from side.simulator.transients import Transients
from side.summaries.summariser import Summariser
from side.survey.bands import BandLibrary
from side.survey.readers.columns import probability_key
from side.training.class_curves import NORMAL, class_curves, measure_excess
from side.training.classifier import train_classifier, with_classifier


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """On the broad class alone."""
    effect = Contaminants(templates=[])
    model = mock_model(80, Priors(delta_t=0, effects={"a": effect}), truth=TABLE_1 | {"contamination": 0.15})
    plain = plain_normal(*model)
    classifier = train_classifier(plain.summariser, effect, tmp_path_factory.mktemp("classes"), 0.5, 0)
    return replace(plain, classifier=classifier), model[0].survey


def test_a_templates_light_curves_are_sncosmos(template):
    effect = Contaminants(templates=[{"path": str(template), "magnitude": -18, "scatter": 0}], broad=0)
    simulator, population = bind(
        Simulator(),
        Priors(delta_t=0),
        cadence(3, zero_points={"B_CSP": ["ab", 0.0], "i_CSP": ["ab", 0.0]}, bands=["B_CSP", "i_CSP"]),
    )
    sky, rows = Summariser(simulator, population).sky, torch.arange(3)
    others = Transients(effect, sky)
    values = dict(others.draw(1, rows, {}))
    values |= {"delta_t": 0 * values["delta_t"], "stretch": values["stretch"] ** 0, "warp": 0 * values["warp"]}
    curves = Curves(sky, sky.samples[0], rows, values, sky.offsets.held[None], 0 * rows, None, others)
    found, source = curves.whole(curves.true)[0][0], sncosmo.TimeSeriesSource(DAYS - 10, WAVELENGTHS, SPECTRA)
    for s, curve in enumerate(simulator.survey.curves):
        model = sncosmo.Model(source, [sncosmo.F99Dust()], ["mw"], ["obs"])
        model.set(z=curve.z, t0=curve.peak_mjd, mwebv=curve.mwebv)
        blue = BandLibrary().band("B")
        model.set_source_peakmag(
            -18 + float(simulator.modulus[s]), sncosmo.Bandpass(blue.wavelength, blue.transmission), "ab"
        )
        own = [simulator.survey.bands[name] for name in curve.band]
        expected = model.bandflux([sncosmo.Bandpass(b.wavelength, b.transmission) for b in own], curve.mjd, 27.5, "ab")
        # B on Vega is 0.1 mag fainter than on AB, which the tolerance of the mean allows for.
        miss = 2.5 * np.log10(found[s, : len(expected)].numpy() / expected)
        assert np.ptp(miss) < 0.02 and miss.mean() == pytest.approx(0.11, abs=0.04), miss


def test_draws_that_are_even_in_brightness_have_the_weights_of_the_luminosity_function(template):
    kinds = [{"path": str(template), "magnitude": m, "scatter": s, "share": 1} for m, s in ((-17, 1.0), (-15, 0))]
    sky = Summariser(*bind(Simulator(), Priors(), cadence(2))).sky
    values = Transients(Contaminants(templates=kinds, broad=0), sky).draw_evenly(64, torch.zeros(400).long(), {})
    magnitude, weight = values["delta_M"] + PEAK, values["weight"]
    assert (magnitude < -21).float().mean() > 0.1 and (weight * (values["kind"] == 2)).mean() == pytest.approx(
        0.5, 0.03
    )
    for limit in (-21, -19, -16):
        assert (weight * (magnitude < limit)).mean() == pytest.approx(stats.norm.cdf(limit, -17) / 2, rel=0.08)


@pytest.mark.long
def test_the_mix_of_the_contaminants_is_inferred_if_it_has_a_prior(template, tmp_path):
    effect = Contaminants(templates=[{"path": str(template), "magnitude": -19}], broad="Uniform(0, 1)")
    truth = TABLE_1 | {"contamination": 0.6, "contamination_broad": 0.15}
    model = mock_model(200, Priors(delta_t=0, effects={"a": effect}), truth=truth)
    plain = plain_normal(*model)
    estimator = replace(plain, classifier=train_classifier(plain.summariser, effect, tmp_path, 0.3, 0))
    found = estimator.posterior(model[0].survey.points("flux"), 1024, 0).summary()["contamination_broad"]
    assert abs(found["mean"] - 0.15) < 3 * found["std"] < 0.15


@pytest.mark.long
def test_the_classifier_is_no_surer_than_it_should_be_on_poor_light_curves(tmp_path):
    """With even classes, the log odds of a calibrated classifier say how many objects it gets wrong."""
    effect, visits = Contaminants(templates=[]), {f"{band}_LSST": [23.6, 12] for band in "riz"}
    model = mock_model(100, Priors(effects={"a": effect}), z_range=(0.3, 0.5), visits=visits)
    summariser = Summariser(*model)
    (tmp_path / "classes.ckpt").write_text("left by an interrupted run")
    classifier = train_classifier(summariser, effect, tmp_path, 1, 0)
    fresh = class_curves(summariser, effect, classifier.excess, 5000)[0]
    with torch.no_grad():
        log_odds = fresh.known + (classifier.network(fresh.features, fresh.shifts) - fresh.offset)[:, 0, 0]
    sure, wrong = log_odds.abs() > 2, (log_odds > 0) != (fresh.label == NORMAL)
    assert int(wrong[sure].sum()) == pytest.approx(float((-log_odds[sure].abs()).sigmoid().sum()), rel=0.3)
    assert classifier.temperature == pytest.approx(1, abs=0.12)


def test_the_excess_of_chi_square_is_the_normal_ias_even_if_most_objects_are_others(tmp_path):
    """The Ia are too few to stand out as a group, so only the first classifier can tell which they are."""
    priors = Priors(delta_t=0, effects={"a": Contaminants(templates=[])})
    plain = plain_normal(*mock_model(50, priors, truth=TABLE_1 | {"contamination": 0.8}))
    assert measure_excess(plain.summariser)[0, 0] > 0.3
    assert with_classifier(plain, tmp_path, 0.15, 0).classifier.excess[0, 0] < 0.1


def test_a_majority_that_fits_far_worse_is_no_excess_of_the_normal_ia(template):
    effect = Contaminants(templates=[{"path": str(template), "magnitude": -19}], broad=0)
    model = mock_model(100, Priors(delta_t=0, effects={"a": effect}), truth=TABLE_1 | {"contamination": 0.65})
    assert measure_excess(Summariser(*model))[0, 0] < 0.1


def test_the_published_templates_have_their_types_light_curves(data):
    def decline(name):
        """In V, over the 40 days after B-band maximum."""
        spectra = spectra_of(Template(name))[[40, 67], 200:250].sum(1)
        return 2.5 * np.log10(spectra[0] / spectra[1])

    assert len(entries_of("core_collapse")) == len(CORE_COLLAPSE) == len(list((data / "core_collapse").glob("V19*")))
    assert decline("2009N") < 0.5 and decline("1998bw") > 1.3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: lines[:-1], "Is it whole"),
        (lambda lines: [*lines[:2], "0 x 1", *lines[3:]], "line 3"),
        (lambda lines: [*lines[:2], "0 1", *lines[3:]], "line 3"),
        (lambda lines: [], "holds no spectra|empty"),
    ],
)
def test_a_bad_template_is_named(template, tmp_path, change, message):
    (tmp_path / "bad.sed").write_text("\n".join(change(template.read_text().splitlines())))
    with pytest.raises(SideError, match=f"bad.sed.*({message})"):
        spectra_of(Template(str(tmp_path / "bad.sed")))


def test_unseen_contaminants_leave_the_posterior_of_the_normal_ia(trained, template):
    estimator, survey = trained
    mocks = Surveys(estimator.summariser, estimator.population)
    mocks.transients = Transients(
        Contaminants(templates=[{"path": str(template), "magnitude": -19}], broad=0), estimator.summariser.sky
    )
    _, (flux,), values = mocks({k: torch.tensor([v]) for k, v in (TABLE_1 | {"contamination": 0.15}).items()}, 1)
    normal = values["theta1"][0].isfinite().numpy()
    posterior = estimator.posterior(flux.numpy(), 4096, 0)
    assert 5 < (~normal).sum() < 25 and (posterior.normal == normal).all()

    mock = survey.with_points(flux=flux.double().numpy())
    alone = replace(mock, curves=tuple(c for c, own in zip(mock.curves, normal, strict=True) if own), truth=None)
    found = posterior.summary()
    expected = plain_normal(*bind(Simulator(), Priors(delta_t=0), alone)).posterior(alone.points("flux"), 4096, 0)
    for name, own in expected.summary().items():
        assert abs(found[name]["median"] - own["median"]) < 0.05 * (own["q84"] - own["q16"]), name
    assert found["contamination"]["mean"] == pytest.approx(((~normal).sum() + 1) / 82, abs=0.005)


def test_no_normal_ia_is_lost_however_fast_it_declines(trained):
    estimator, survey = trained
    values = estimator.population.sample(6, TABLE_1 | {"contamination": 0.0})
    values["theta1"] = torch.linspace(-3, 3, 480).view(6, 80)
    summariser = estimator.summariser
    assert estimator.classifier(summariser, summariser(summariser.simulator(values))).min() > -2


@pytest.mark.parametrize("factor", [0.0, -1.0, 1e6])
def test_an_object_that_nothing_fits_stops_nothing(trained, factor):
    estimator, survey = trained
    flux, s = survey.points("flux"), int(np.flatnonzero(np.isfinite(survey.truth["theta1"]))[0])
    flux[survey.slices[s]] *= factor
    posterior = estimator.posterior(flux, 1024, 16)
    failed = ~np.isfinite(list(posterior.table().values())[1:]).all(0)
    assert posterior.p_ia[s] < 1e-3 and not failed[posterior.normal].any()
    assert all(posterior.snids[row] in failed_draw_warnings(posterior)[0] for row in np.flatnonzero(failed))
    assert posterior.summary()["sigma_0"]["mean"] < 0.15


def test_an_object_whose_fit_fails_gets_no_class_and_has_no_say(trained):
    estimator, survey = trained
    flux = survey.points("flux")
    flux[survey.slices[0]] = np.nan
    posterior = estimator.posterior(flux, 4096, 0)
    assert np.isnan(posterior.p_ia).tolist() == [True] + [False] * 79
    assert survey.snids[0] in unclassified_warnings(posterior)[0]
    others = (1 - posterior.p_ia[1:]).sum()
    assert posterior.summary()["contamination"]["mean"] == pytest.approx((others + 1) / 81, abs=0.004)


def test_each_share_that_is_inferred_splits_the_families():
    options = {"templates": ["2009N", "2009kr", "2004fe"], "shares": {"IIP": 0.6, "IIL": 0.2, "Ic": 0.2}}
    known, inferred = (
        Contaminants(**options, hydrogen="auto", broad=own).bind(cadence(2)) for own in (0.5, "Uniform(0, 1)")
    )
    assert np.array(known.families) == pytest.approx(np.array([[0.5, 0.3, 0.1, 0.1]]))
    assert np.array(inferred.families) == pytest.approx(np.array([[1, 0, 0, 0], [0, 0.75, 0.25, 0], [0, 0, 0, 1]]))
    mix = inferred.log_mix({"contamination_broad": torch.tensor([0.5]), "contamination_hydrogen": torch.tensor([0.8])})
    assert mix.exp().numpy() @ inferred.families == pytest.approx(np.array(known.families))


def test_a_classifiers_probability_is_the_prior(trained):
    """With the odds of the light curves set to even, p_ia is the prior."""
    estimator, survey = trained
    given = np.linspace(0.05, 0.95, 80)
    curves = tuple(
        replace(c, probabilities={probability_key("p_ia"): p}) for c, p in zip(survey.curves, given, strict=True)
    )
    priors = Priors(delta_t=0, effects={"a": Contaminants(templates=[])})
    population = bind(Simulator(), priors, replace(survey, curves=curves))[1]
    assert "contamination" not in population.globals
    data, unit = estimator.observe(survey.points("flux")), torch.full((1, 1, 4), 0.3)
    estimator = replace(estimator, prior=population)
    normal_ia = estimator.normal_ia(data)
    even = replace(data, log_odds=-normal_ia.log_terms(normal_ia.tile(unit))[:, 0])
    assert estimator.likelihood(even).normal_chance(unit)[0].numpy() == pytest.approx(given, abs=1e-3)
    with pytest.raises(SideError, match="no light curve or override has PROB_SNN"):
        bind(Simulator(), Priors(effects={"a": Contaminants(probability="PROB_SNN")}), survey)


def test_both_classes_are_judged_at_the_same_zero_points(trained):
    """Making a band fainter, and holding its zero point at just that much, must change nothing."""
    estimator, survey = trained
    priors = Priors(delta_t=0, effects={"a": Contaminants(templates=[]), "b": Calibration(0, {"V": 0.3})})

    def log_odds(offset):
        factor = np.where(survey.points("band") == "V_CSP", 10 ** (-0.4 * offset), 1)
        fainter = survey.with_points(**{name: survey.points(name) * factor for name in ("flux", "flux_err")})
        own = replace(plain_normal(*bind(Simulator(), priors, fainter)), classifier=estimator.classifier)
        return own.linearised_at({"zp_V": offset}).observe(fainter.points("flux")).log_odds[0].numpy()

    normal = np.isfinite(survey.truth["theta1"])
    assert log_odds(0.4)[normal] == pytest.approx(log_odds(0.0)[normal], abs=0.05)


def test_each_type_has_its_share_and_a_user_can_change_it():
    def by_type(*overrides):
        (effect,) = build(config_of("effects=[contaminants]", *overrides), "priors").effects
        return {k: sum(t.share for t in effect.templates if CORE_COLLAPSE[t.path] == k) for k in ("IIP", "IIn")}

    assert by_type() == pytest.approx({"IIP": 0.55, "IIn": 0.07}, abs=0.01)
    assert by_type("priors.effects.contaminants.shares.IIP=0")["IIP"] == 0
    assert by_type("priors.effects.contaminants.shares=null") == pytest.approx({"IIP": 1 / 12, "IIn": 3 / 12})


def test_a_dusty_template_has_the_observed_magnitude_in_r(data):
    (template,) = entries_of("2008fq", luminosities="observed")
    seen, weight = response(GRID, BandLibrary().band("R"), 0.0, 0.0)
    peak = 27.5 - 2.5 * np.log10((spectra_of(template)[:, seen] @ weight).max())
    assert peak + template.magnitude - PEAK == pytest.approx(-16.86, abs=0.02)
