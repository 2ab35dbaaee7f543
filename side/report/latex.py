"""A run's results as a LaTeX table. It needs no package, and any name in it stays text."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from side.errors import SideError, suggest
from side.priors import Population
from side.priors.distributions import Truncated, limits
from side.priors.parameters import PARAMETERS
from side.report.tables import by_quantiles, rounded, science_names

_SPECIAL = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {letter: f"{{{letter}}}" for letter in "[]*`"}
_SPECIAL |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", '"': "''"}
_SPECIAL |= {letter: f"${letter}$" for letter in "<>|"} | {"±": r"$\pm$", "–": "--", "ø": r"\o{}", "ß": r"\ss{}"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_SPECIAL |= {letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθικλμνξπρστφχψω", _GREEK.split(), strict=True)}
_SPECIAL |= {"Δ": r"$\Delta$", "Λ": r"$\Lambda$", "Σ": r"$\Sigma$", "Ω": r"$\Omega$"}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def escape(text: str) -> str:
    """Text that LaTeX prints as it stands. A letter that its basic fonts lack is shown by its code point."""

    def one(letter: str) -> str:
        base, *accents = list(unicodedata.normalize("NFD", letter))
        if letter in _SPECIAL or letter.isspace():
            return _SPECIAL.get(letter, " ")
        if base.isascii() and base.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
            return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
        return letter if letter.isascii() and letter.isprintable() else f"(U+{ord(letter):04X})"

    return "".join(map(one, unicodedata.normalize("NFC", text)))


def symbol(name: str) -> str:
    """A parameter's symbol, or else its name."""
    return f"${PARAMETERS[name].symbol}$" if name in PARAMETERS else escape(name)


def _prior(prior: Truncated) -> str:
    """A prior's family and arguments, as the config writes them, and any further bounds."""
    base = prior.base
    text = (
        escape(type(base).__name__) + f"(${', '.join(f'{float(getattr(base, k)):g}' for k in base.arg_constraints)}$)"
    )
    ends = [float(end) for end in limits(prior)]
    if ends == [float(end) for end in limits(base)]:
        return text
    low, high = ("-" * (end < 0) + r"\infty" if math.isinf(end) else f"{end:g}" for end in ends)
    return f"{text} on $[{low}, {high}]$"


def results_latex(summary: Mapping[str, Any], population: Population, names: Sequence[str] | None = None) -> str:
    """A table of some globals in a summary.json, with their priors. By default, those that are no nuisances."""
    rows = []
    for name in science_names(summary) if names is None else names:
        if name not in summary["globals"]:
            raise SideError(f"The run has no free global {name}. {suggest(name, summary['globals'])}")
        text, unit = rounded(summary["globals"][name], 0), PARAMETERS[name].unit if name in PARAMETERS else ""
        form = "${median}^{{+{up}}}_{{-{down}}}$" if by_quantiles(name, summary) else r"${mean} \pm {std}$"
        cells = [symbol(name) + f" ({unit})" * bool(unit), _prior(population.whole[name])]
        rows.append(" & ".join([*cells, form.format(**text), "$[{q025}, {q975}]$".format(**text)]) + r" \\")
    survey = summary["survey"]
    caption = "BLIND. " * bool(summary.get("blind")) + (
        f"Posteriors from {survey['supernovae']} {'simulated ' * survey['mock']}SNe ({escape(survey['name'])}). Each is"
        r" a mean and standard deviation or, with unequal errors, a median and central 68\,\% interval."
    )
    head = [r"\begin{table}", r"\centering", rf"\caption{{{caption}}}", r"\begin{tabular}{llcc}", r"\hline"]
    head += [r"Parameter & Prior & Estimate & 95\,\% interval \\", r"\hline"]
    return "\n".join([*head, *rows, r"\hline", r"\end{tabular}", r"\end{table}", ""])
