"""Tables for the terminal."""

import math
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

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


def _by_quantiles(name: str, summary: Mapping[str, Any]) -> bool:
    """Whether a mean and a deviation would mislead, since the tail is heavy or the data say little."""
    found = summary["globals"][name]
    return found["std"] > _HEAVY_TAIL * (found["q84"] - found["q16"]) / 2 or name in summary.get("prior_dominates", ())


def _numbers(found: Mapping[str, float]) -> dict[str, str]:
    """To two digits of the error or better."""
    digits = max(3, 1 - math.floor(math.log10((found["q84"] - found["q16"]) / 2 or 1)))
    more = {"up": found["q84"] - found["median"], "down": found["median"] - found["q16"]}
    return {key: f"{value:.{digits}f}" for key, value in {**found, **more}.items()}


def estimate(name: str, summary: Mapping[str, Any]) -> str:
    """A global's result in a few characters."""
    form = "median {median} +{up} -{down}" if _by_quantiles(name, summary) else "{mean} ± {std}"
    return form.format(**_numbers(summary["globals"][name]))


def prior_note(summary: Mapping[str, Any]) -> str:
    names = summary.get("prior_dominates", ())
    return f"The data say little of {', '.join(names)}: the prior dominates. Quote quantiles, with the prior." * bool(
        names
    )


def result_rows(summary: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a summary.json's globals."""
    truth, checks = summary.get("truth") or {}, summary.get("diagnostics", {}).get("globals", {})
    title = "estimate" if any(_by_quantiles(name, summary) for name in summary["globals"]) else "mean ± std"
    header = ["parameter", title, "68 %", "95 %"] + ["truth"] * bool(truth) + ["R-hat", "ESS"] * bool(checks)
    rows = []
    for name, found in summary["globals"].items():
        text = _numbers(found)
        row = [name, estimate(name, summary), "{q16} to {q84}".format(**text), "{q025} to {q975}".format(**text)]
        row += [f"{truth[name]:g}" if name in truth else ""] * bool(truth)
        rows.append(row + ([f"{checks[name]['r_hat']:.3f}", f"{checks[name]['ess']:.0f}"] if checks else []))
    return header, rows


def effect_tables(summary: Mapping[str, Any]) -> list[tuple[str, list[str], list[list[str]]]]:
    """The caption, header and rows of the nested models, and of which offsets matter, where a run has them."""
    tables = []
    if models := summary.get("models"):
        names = [name for name in summary["globals"] if any(name in model["globals"] for model in models.values())]
        fits = [summary["globals"], *(model["globals"] for model in models.values())]
        rows = [["ln Bayes factor", "0", *(f"{m['ln_bayes_factor']:+.1f} ± {m['error']:.1f}" for m in models.values())]]
        rows += [
            [n, *(f"{fit[n]['mean']:.3f} ± {fit[n]['std']:.3f}" if n in fit else "" for fit in fits)] for n in names
        ]
        caption = "Simpler models. A positive ln Bayes factor favours one over the full model."
        if any(model["sampling_error_only"] for model in models.values()):
            caption += " The errors leave out the network's own."
        tables.append((caption, ["", "full model", *models], rows))
    if derived := summary.get("derived"):
        tables.append(("Derived from the globals.", *result_rows({"globals": derived})))
    if found := summary.get("sensitivity"):
        rows = [[name, *(f"{value:+.2f}" for value in values.values())] for name, values in found.items()]
        tables.append(
            ("Which bands matter: posterior correlations with their offsets.", ["", *next(iter(found.values()))], rows)
        )
    return tables


def results_table(summary: Mapping[str, Any]) -> str:
    survey = summary["survey"]
    kind = "MOCK data, simulated at the true values shown" if survey["mock"] else f"{survey['points']:,} points"
    title = f"{summary['method']} on {survey['name']}: {survey['supernovae']} SNe, {kind}"
    if checks := summary.get("diagnostics"):
        title += f"\n{checks['chains']} chains, {checks['draws']} draws, {checks['divergences']} divergences"
    more = [f"{caption}\n\n{text_table(header, rows)}" for caption, header, rows in effect_tables(summary)]
    return "\n\n".join(filter(None, [title, text_table(*result_rows(summary)), prior_note(summary), *more]))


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
