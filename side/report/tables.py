"""Tables for the terminal."""

import math
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip_longest(header, *rows, fillvalue="")]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def result_rows(summary: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a summary.json's globals, to two digits of their errors or better."""
    truth, checks = summary.get("truth") or {}, summary.get("diagnostics", {}).get("globals", {})
    header = ["parameter", "mean ± std", "68 %", "95 %"] + ["truth"] * bool(truth) + ["R-hat", "ESS"] * bool(checks)
    rows = []
    for name, found in summary["globals"].items():
        digits = max(3, 1 - math.floor(math.log10(found["std"] or 1)))
        text = {key: f"{value:.{digits}f}" for key, value in found.items()}
        row = [
            name,
            "{mean} ± {std}".format(**text),
            "{q16} to {q84}".format(**text),
            "{q025} to {q975}".format(**text),
        ]
        row += [f"{truth[name]:g}" if name in truth else ""] * bool(truth)
        rows.append(row + ([f"{checks[name]['r_hat']:.3f}", f"{checks[name]['ess']:.0f}"] if checks else []))
    return header, rows


def results_table(summary: Mapping[str, Any]) -> str:
    survey = summary["survey"]
    kind = "MOCK data, simulated at the true values shown" if survey["mock"] else f"{survey['points']:,} points"
    title = f"{summary['method']} on {survey['name']}: {survey['supernovae']} SNe, {kind}"
    if checks := summary.get("diagnostics"):
        title += f"\n{checks['chains']} chains, {checks['draws']} draws, {checks['divergences']} divergences"
    return f"{title}\n\n{text_table(*result_rows(summary))}"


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
        "by chance (99 %)",
        "nats gained",
        "verdict",
    ], rows


def validation_tables(validation: Mapping[str, Any]) -> str:
    tables = (coverage_rows(validation), region_rows(validation))
    return "\n\n".join(text_table(header, rows) for header, rows in tables if rows)
