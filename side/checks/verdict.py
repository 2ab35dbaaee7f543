"""validation.json: every test of an estimator on fresh simulations, held together to one rate of false alarms."""

from typing import Any

from side.checks.pulls import failures
from side.checks.validation import Findings
from side.priors.parameters import ALL_LOCALS


def verdict(box: Findings, near: Findings | None, false_alarm: float) -> dict[str, Any]:
    """The results of the trials over the box and near the run's result, and a sentence for each failure."""
    level = false_alarm / (box.tests + (near.tests if near else 0))
    found: dict[str, Any] = {"coverage": {name: cases.summary(level) for name, cases in box.cases.items()}}
    failed = []
    for suffix, where, findings in (("", "over the box", box), ("_near", "near the run's result", near)):
        pulls = {name: own.summary(level) for name, own in (findings.pulls if findings else {}).items()}
        found[f"pulls{suffix}"] = {name: own for name, own in pulls.items() if name not in ALL_LOCALS}
        found[f"local_pulls{suffix}"] = {name: own for name, own in pulls.items() if name in ALL_LOCALS}
        failed += [text for name, own in pulls.items() for text in failures(name, own, where)]
    for name, own in found["coverage"].items():
        if not own["passed"]:
            worst = max(own["max_deviation"], own["tarp"]["max_deviation"])
            failed.append(
                f"Coverage fails for {name}: its P-P curve is {worst:.3f} from the diagonal, where chance allows"
                f" {own['band']:.3f}. Train with a larger training.budget."
            )
    trials, unconverged = (sum(getattr(f, key) for f in (box, near) if f) for key in ("trials", "unconverged"))
    found["sampler"] = {"trials": trials, "unconverged": unconverged}
    return found | {"false_alarm": false_alarm, "failures": failed}
