"""Tables for the terminal and the report, made from summary.json and validation.json."""

import math
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

Table = tuple[str, list[str], list[list[str]]]
"""A caption, a header and rows."""
_HEAVY_TAIL = 1.5
"""A deviation this many times half the central 68 % is set by the tail."""
PULL_BLOCKS = {
    "pulls": "over the box",
    "local_pulls": "over the box",
    "pulls_near": "near the result",
    "local_pulls_near": "near the result",
}
"""The keys of validation.json that hold pulls, and where their truths lie."""


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip_longest(header, *rows, fillvalue="")]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def by_quantiles(name: str, summary: Mapping[str, Any]) -> bool:
    """Whether a mean and a deviation would mislead, since the tail is heavy or the data say little."""
    found = summary["globals"][name]
    return found["std"] > _HEAVY_TAIL * (found["q84"] - found["q16"]) / 2 or name in summary.get("prior_dominates", ())


def rounded(found: Mapping[str, float], least: int = 3) -> dict[str, str]:
    """A global's summary as text, to two digits of its error, and with at least so many decimals."""
    digits = max(least, 1 - math.floor(math.log10((found["q84"] - found["q16"]) / 2 or 1)))
    more = {"up": found["q84"] - found["median"], "down": found["median"] - found["q16"]}
    return {key: f"{value:.{digits}f}" for key, value in {**found, **more}.items()}


def estimate(name: str, summary: Mapping[str, Any]) -> str:
    """A global's result in a few characters."""
    form = "median {median} +{up} -{down}" if by_quantiles(name, summary) else "{mean} ± {std}"
    return form.format(**rounded(summary["globals"][name]))


def science_names(summary: Mapping[str, Any]) -> list[str]:
    """The globals that are no nuisances."""
    return [name for name in summary["globals"] if name not in summary.get("nuisances", ())]


def prior_note(summary: Mapping[str, Any]) -> str:
    names = [name for name in science_names(summary) if name in summary.get("prior_dominates", ())]
    note = f"The data say little of {', '.join(names)}: the prior dominates. Quote quantiles, with the prior."
    return note if names else ""


def sampler_note(summary: Mapping[str, Any]) -> str:
    """The sampler's checks on itself, in one line."""
    forms = {
        "effective_draws": "{:,.0f} effective draws",
        "r_hat": "R-hat {:.3f}",
        "divergences": "{} divergences",
        "pareto_k": "Pareto k {:.2f}",
    }
    found = summary.get("sampler") or {}
    parts = [form.format(found[key]) for key, form in forms.items() if found.get(key) is not None]
    return f"Sampler: {', '.join(parts)}." if parts else ""


def calibration_note(summary: Mapping[str, Any]) -> str:
    """How well the light curves agree with the calibration, in one line."""
    form = (
        "Calibration: χ² is {chi2:.0f} in {modes} modes, of which the data measure about {measured:.0f}. The furthest"
        " is {worst}, at {worst_sigmas:.1f} σ."
    )
    return form.format(**found) if (found := summary.get("calibration")) else ""


def distance_note(summary: Mapping[str, Any]) -> str:
    """Says so if the distances do not come from the method that gave the rest."""
    note = (
        f"The distances (mu_mean and mu_std) are not {summary['method']}'s own. They come from each SN's plain normal,"
        " under this posterior of the globals."
    )
    return note if summary.get("distances_from") == "plain normal" else ""


def result_rows(summary: Mapping[str, Any], names: Sequence[str] | None = None) -> tuple[list[str], list[list[str]]]:
    """The header and rows of some globals in a summary.json. By default, those that are no nuisances."""
    names = science_names(summary) if names is None else names
    truth, checks = summary.get("truth") or {}, summary.get("diagnostics", {}).get("globals", {})
    kind = "estimate" if any(by_quantiles(name, summary) for name in names) else "mean ± std"
    header = ["parameter", kind, "68 %", "95 %"] + ["truth"] * bool(truth) + ["R-hat", "ESS"] * bool(checks)
    rows = []
    for name in names:
        text = rounded(summary["globals"][name])
        row = [name, estimate(name, summary), "{q16} to {q84}".format(**text), "{q025} to {q975}".format(**text)]
        row += [f"{truth[name]:g}" if name in truth else ""] * bool(truth)
        rows.append(row + ([f"{checks[name]['r_hat']:.3f}", f"{checks[name]['ess']:.0f}"] if checks else []))
    return header, rows


def model_tables(summary: Mapping[str, Any]) -> list[Table]:
    """The table of the nested models, if a run has any."""
    if not (models := summary.get("models")):
        return []
    names = [name for name in science_names(summary) if any(name in model["globals"] for model in models.values())]
    fits = [summary["globals"], *(model["globals"] for model in models.values())]
    rows = [["ln Bayes factor", "0", *(f"{m['ln_bayes_factor']:+.1f} ± {m['error']:.1f}" for m in models.values())]]
    rows += [[n, *(f"{fit[n]['mean']:.3f} ± {fit[n]['std']:.3f}" if n in fit else "" for fit in fits)] for n in names]
    caption = "Simpler models. A positive ln Bayes factor favours one over the full model."
    if any(model["sampling_error_only"] for model in models.values()):
        caption += " The errors leave out the network's own."
    if any(model.get("normal_approximation") for model in models.values()):
        caption += " Their posteriors are normal approximations, and the factors are rough."
    return [(caption, ["", "full model", *models], rows)]


def blind_note(summary: Mapping[str, Any]) -> str:
    note = (
        "BLIND: every distance, and so the cosmology, is moved by a secret offset. Lift it with python -m side.refit"
        " run=FOLDER blind=false."
    )
    return note if summary.get("blind") else ""


def cosmology_tables(summary: Mapping[str, Any], brief: bool = False) -> list[Table]:
    """The distances at the nodes, the error budget, and the comparison of the surveys, as far as a run has them.

    Args:
        brief: Compare the surveys only in the cosmology, or in the first few globals, to fit a terminal.
    """
    tables: list[Table] = []
    if nodes := summary.get("nodes"):
        columns = (nodes[key] for key in ("z", "mu", "error"))
        rows = [[f"{z:.4f}", f"{mu:.3f} ± {error:.3f}"] for z, mu, error in zip(*columns, strict=True)]
        caption = "Distances at the nodes. The errors leave out a shift that all of them share"
        caption += (
            f", which the calibrators measure to {nodes['scale_error']:.3f} mag." if "scale_error" in nodes else "."
        )
        tables.append((caption, ["z", "μ [mag]"], rows))
    if budget := summary.get("budget"):
        rows = [
            [part, *(f"{100 * own[part]:.0f} %" for own in budget.values())] for part in next(iter(budget.values()))
        ]
        tables.append(("Error budget: each source's share of the variance.", ["source", *budget], rows))
    if surveys := summary.get("surveys"):
        names, rows = list(next(iter(surveys.values()))["without"]), []
        names = list(budget or names[:4]) if brief else names
        for label, own in surveys.items():
            offset = "{mean:+.3f} ± {std:.3f}".format(**own["offset"]) if own["offset"] else "not measured"
            rows.append([label, str(own["supernovae"]), offset])
            rows[-1] += ["{mean:.3f} ± {std:.3f}".format(**own["without"][name]) for name in names]
        header = ["survey", "SNe", "offset [mag]", *(f"{name} without it" for name in names)]
        tables.append(("Each survey against the others. A positive offset is fainter.", header, rows))
    return tables


def redshift_tables(summary: Mapping[str, Any]) -> list[Table]:
    form = "{objects} {bias:+.4f} {scatter:.4f} {rms:.4f} {pull_width:.2f} {beyond_3:.1%}"
    rows = [[label, *form.format(**own).split()] for label, own in summary.get("redshifts", {}).items()]
    caption = (
        "The redshifts of the likely Ia, with differences over 1 + z. side's use the Hubble law, so they must not be"
        " given to another cosmological fit."
    )
    header = ["", "objects", "median", "robust scatter", "rms", "pulls' width", "beyond 3 σ"]
    return [(caption, header, rows)] if rows else []


def nuisance_tables(summary: Mapping[str, Any]) -> list[Table]:
    """The nuisance parameters, and how much each offset matters. Only the report shows them."""
    tables = []
    if names := summary.get("nuisances"):
        tables.append(("These are marginalised in every other result.", *result_rows(summary, names)))
    if found := summary.get("sensitivity"):
        rows = [[offset, *(f"{own[offset]:+.2f}" for own in found.values())] for offset in next(iter(found.values()))]
        tables.append(("Which bands matter: posterior correlations with their offsets.", ["", *found], rows))
    return tables


def derived_tables(summary: Mapping[str, Any], nuisances: bool) -> list[Table]:
    """The quantities that effects derive from the globals: either those of nuisances, or the others."""
    derived = summary.get("derived") or {}
    names = [name for name in derived if (name in summary.get("derived_nuisances", ())) == nuisances]
    return [("Derived from the globals.", *result_rows({"globals": derived}, names))] if names else []


def title(summary: Mapping[str, Any]) -> str:
    """The method and the survey."""
    survey = summary["survey"]
    kind = "MOCK data, simulated at the true values shown" if survey["mock"] else f"{survey['points']:,} points"
    text = f"{summary['method']} on {survey['name']}: {survey['supernovae']} SNe, {kind}"
    if checks := summary.get("diagnostics"):
        text += f"\n{checks['chains']} chains, {checks['draws']} draws, {checks['divergences']} divergences"
    return text


def results_table(summary: Mapping[str, Any]) -> str:
    """What a command prints at its end."""
    notes = [blind_note(summary), prior_note(summary), sampler_note(summary), distance_note(summary)]
    notes.append(calibration_note(summary))
    if names := summary.get("nuisances"):
        notes.append(f"{len(names)} nuisance parameters are marginalised, and are listed in the report.")
    tables = (
        redshift_tables(summary)
        + cosmology_tables(summary, brief=True)
        + model_tables(summary)
        + derived_tables(summary, nuisances=False)
    )
    more = [f"{caption}\n\n{text_table(header, rows)}" for caption, header, rows in tables]
    return "\n\n".join(
        filter(None, [title(summary), text_table(*result_rows(summary)), "\n".join(filter(None, notes)), *more])
    )


def region_rows(validation: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a validation.json's calibrated regions, with their coverage on held-out simulations."""
    rows = []
    for name, found in validation["calibration"].items():
        for i, level in enumerate(found["levels"]):
            pieces = (
                [f"{low:.3f} to {high:.3f}" for low, high in found["intervals"][i]] if "intervals" in found else None
            )
            region = "see the figure" if pieces is None else ", ".join(pieces) or "empty"
            covered = ", ".join(f"{100 * check['coverage'][i]:.1f}" for check in found["held_out"])
            rows.append([name, f"{100 * level:.1f} %", region, covered])
    return ["parameters", "confidence", "calibrated region", "% covered at fixed true values"], rows


def coverage_rows(validation: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    rows = [
        [name, str(found["cases"]), f"{found['max_deviation']:.3f}", f"{found['tarp']['max_deviation']:.3f}"]
        + [f"{found['band']:.3f}", f"{found['information']:.2f}", "passes" if found["passed"] else "FAILS"]
        for name, found in validation["coverage"].items()
    ]
    return [
        "parameters",
        "cases",
        "P-P deviation",
        "TARP deviation",
        "by chance",
        "nats gained",
        "verdict",
    ], rows


def pull_rows(validation: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    rows = [
        [name, where, str(found["cases"]), f"{found['mean']:+.3f} ± {found['error']:.3f}"]
        + [f"{found['std']:.3f} ± {found['std_error']:.3f}", f"{found['rank_p']:.2g}"]
        + [f"FAILS: {', '.join(found['faults'])}" if found["faults"] else "passes"]
        for key, where in PULL_BLOCKS.items()
        for name, found in validation.get(key, {}).items()
    ]
    return ["parameter", "truths", "cases", "mean pull", "scatter", "p of ranks", "verdict"], rows


def validation_tables(validation: Mapping[str, Any]) -> str:
    tables = (pull_rows(validation), coverage_rows(validation), region_rows(validation))
    return "\n\n".join(text_table(header, rows) for header, rows in tables if rows)
