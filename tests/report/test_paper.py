"""What a run gives for a paper and for other codes."""

import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, cadence, side, summary
from scipy import stats

from side import compare_runs, load_run
from side.inference.posterior import Posterior
from side.priors import Priors
from side.report import methods
from side.report.corner import LEVELS_2D, density
from side.report.fits import binned_residuals
from side.report.latex import results_latex
from side.sampling.report import SamplerReport
from side.simulator import Simulator, bind

AWKWARD = 'a_b&c%d$e#f{g}~^\\input{x}<>|"[*`é Ωμ 超新星\n\nł'


def test_the_table_the_paragraph_and_the_bibtex_compile(tiny_run, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex on PATH")
    run = load_run(tiny_run[0])
    survey, facts = replace(run.survey, name=AWKWARD), run.facts
    population = bind(Simulator(), Priors(bounds={"tau": [0.1, float("inf")]}), cadence(1))[1]
    population.whole[f"[{AWKWARD}"] = population.whole["mu_R"]
    facts["globals"][f"[{AWKWARD}"], facts["survey"]["name"] = facts["globals"]["mu_R"], AWKWARD
    text = methods.methods_text(run.folder, run.config, *run.model(), survey) + "; ".join(methods._EFFECTS.values())
    (tmp_path / "all.bib").write_text((ROOT / "side" / "assets" / "references.bib").read_text())
    body = (
        f"{results_latex(facts, population)}\n{text}\n\\nocite{{*}}\\bibliographystyle{{plainnat}}\\bibliography{{all}}"
    )
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{natbib}}\begin{{document}}{body}\end{{document}}"
    )
    for command in ("pdflatex", "bibtex", "pdflatex", "pdflatex"):
        flags = ["-halt-on-error", "-interaction=nonstopmode"] * (command == "pdflatex")
        done = subprocess.run([command, *flags, "a"], cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout
    assert "undefined" not in done.stdout


def test_the_paragraph_states_this_run_and_the_bibtex_holds_what_it_cites(tiny_run):
    run = load_run(tiny_run[0])
    text = (run.folder / "paper" / "methods.tex").read_text()
    assert text == run.methods() and f"{len(run.survey.owner)} simulated fluxes in 7 bands of 6 SNe" in text
    assert r"$\Delta t$ at $0$" in text and "No selection" in text and "M20" in text
    keys = set(re.findall(r"@article\{(\w+)", run.bibtex()))
    assert {"Karchev2024", "Mandel2022", "Hsiao2007", "Grayling2024"} <= keys and "Scolnic2022" not in keys
    every = " ".join(
        rf"\citep{{{own}}}"
        for table in (methods._MODELS, methods._DATASETS, methods._SAMPLES)
        for own in table.values()
    )
    assert len(methods.bibliography(every).splitlines()) == len(set(re.findall(r"[A-Z]\w+", every)))
    assert {path.stem.replace("_", "") for path in (ROOT / "conf" / "effects").glob("*.yaml")} <= {
        name.lower() for name in methods._EFFECTS
    }


def test_arviz_and_getdist_have_the_same_posterior(tiny_run):
    run = load_run(tiny_run[0])
    found, samples, data = summary(run.folder)["globals"]["mu_R"], run.to_getdist(), run.to_arviz()
    assert (samples.mean("mu_R"), samples.std("mu_R")) == pytest.approx((found["mean"], found["std"]))
    assert samples.getLower("mu_R") == 1.2 and samples.getUpper("tau") is None
    assert float(data.posterior["mu_R"].mean()) == pytest.approx(found["mean"], abs=0.1 * found["std"])


def test_any_number_of_runs_compare(tiny_run, tmp_path):
    stored = [ROOT / "tests" / "stored" / name for name in ("format-1", "format-1-ratio")]
    options = [f"runs=[{stored[0]},{stored[1]},{tiny_run[0]}]", "labels=[old,$new,own run]", "parameters=[mu_R,tau]"]
    printed = side("compare", *options, f"hydra.run.dir={tmp_path}").stdout
    ours, theirs = (Posterior.open(folder).summary()["tau"] for folder in (stored[1], tiny_run[0]))
    found = compare_runs(*stored, tiny_run[0], labels=["_a", "b", "c"], parameters=["tau"])
    assert found.differences["b"]["globals"]["tau"]["shift"] == pytest.approx(
        (ours["mean"] - theirs["mean"]) / theirs["std"]
    )
    assert "$new against own run" in printed and "sigma_R" not in printed and len(found.plot().axes) == 1
    assert [text.get_text().strip() for text in found.plot().legends[0].texts][:3] == ["_a", "b", "c"]
    assert "different name" in side("compare", options[0], "labels=[a,b]", cwd=tmp_path, ok=False).stderr


def test_a_failed_samplers_draws_are_still_drawn():
    draws = np.random.default_rng(0).normal(1, 0.5, 1000)
    posterior = Posterior({"x": draws}, np.full(1000, 1e-3), [], sampler=SamplerReport(0.0))
    (centres,), height = density(posterior, ["x"], {"x": (-4, 4)})
    assert centres[height.argmax()] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("correlation", [0.0, -0.95])
def test_contours_of_few_draws_are_the_normals_own_ellipses(correlation):
    normal = stats.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]])
    draws = normal.rvs(1000, np.random.default_rng(0))
    posterior = Posterior({"x": draws[:, 0], "y": draws[:, 1]}, np.full(1000, 1e-3), [])
    centres, height = density(posterior, ["x", "y"], {"x": (-4, 4), "y": (-4, 4)})
    true = normal.pdf(np.stack(np.meshgrid(*centres, indexing="ij"), -1)).ravel()
    order = np.argsort(-height.ravel())
    for level in LEVELS_2D:
        inside = order[height.ravel()[order].cumsum() < level * height.sum()]
        assert true[inside].sum() / true.sum() == pytest.approx(level, abs=0.045)
        assert len(np.setxor1d(inside, np.argsort(-true)[: len(inside)])) < 0.2 * len(inside)


def test_a_fault_at_one_phase_shows_there():
    random = np.random.default_rng(0)
    phase, noise = random.uniform(-10, 40, 20_000), random.normal(0, 20, 20_000)
    points = {"snid": np.arange(20_000) // 50, "model": np.full(20_000, 1000.0), "flux_err": np.full(20_000, 20.0)}
    x, mean, error = binned_residuals(
        phase, points | {"flux": 1000 * 10 ** (-0.4 * 0.03 * (phase > 15)) + noise}, "model"
    )
    assert (np.abs(mean - 0.03 * (x > 15)) < 4 * error + 0.001).all() and error == pytest.approx(0.00057, rel=0.2)


def test_a_run_writes_every_point_and_each_supernovas_facts(tiny_run):
    run = load_run(tiny_run[0])
    points, table = run.points(), run.supernovae()
    assert points.colnames[:6] == ["snid", "band", "phase", "flux", "flux_err", "model"]
    assert points["flux"] == pytest.approx(run.survey.points("flux"))
    fitted, mean_sed = (np.std((points["flux"] - points[k]) / points["flux_err"]) for k in ("model", "model_mean_sed"))
    assert 0.6 < fitted < 1 < mean_sed
    assert table["hubble_residual"] == pytest.approx(table["mu_mean"] - run.simulator.modulus, abs=1e-6)
    assert table["z_c"] == pytest.approx(run.survey.each("z_c")) and {"z", "host_logmass"} <= {*table.colnames}
