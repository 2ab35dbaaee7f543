"""What is known of a trained estimator's faults. It is stored beside it, and goes with every result that it gives."""

from dataclasses import dataclass, field
from pathlib import Path

from scipy import stats

from side.errors import listing
from side.files import read_json, reading, write_json

HARMLESS_BIAS = 0.1
"""A bias below this many deviations of the posterior is not reported. It moves a 68 % interval's coverage by a
quarter of a point."""
_FALSE_ALARM = 0.01
_LARGE_SHIFT = 1.0
"""A mean score that moves a global by more than this many deviations is reported."""
Bias = dict[str, dict[str, float]]
"""For each global, the `mean` pull, its `error`, and the `degrees` of freedom of that error. If the estimator takes
out its mean score, the first two are from before that, and `removed` is the part that it takes out."""


@dataclass(frozen=True)
class Diagnostics:
    """An estimator's measured bias, and the warnings that go with all of its results."""

    bias: Bias = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, bias: Bias, warnings: list[str]) -> "Diagnostics":
        """With a further warning for each bias that is surely more than harmless."""
        biased = [
            f"The estimator's {name} is biased by {found['mean']:+.2f} ± {found['error']:.2f} σ on simulations. Train"
            " with a larger training.budget."
            for name, found in bias.items()
            if abs(found["mean"]) - HARMLESS_BIAS
            > stats.t.isf(_FALSE_ALARM / len(bias), found["degrees"]) * found["error"]
        ]
        return cls(bias, warnings + biased)

    @classmethod
    def of_mean_score(cls, bias: Bias, warnings: list[str]) -> "Diagnostics":
        """With one further warning if the mean score that was taken out is large."""
        shifts = sorted(((found["removed"], name) for name, found in bias.items()), key=lambda pair: -abs(pair[0]))
        large = [f"{name} ({shift:+.1f} σ)" for shift, name in shifts if abs(shift) > _LARGE_SHIFT]
        warning = (
            f"On its own simulations the estimator was biased in {listing(large)}. That has been taken out, but so"
            " large a bias means that the widths may be wrong too. Check them with side.validate, and train with"
            " a larger training.budget."
        )
        return cls(bias, warnings + [warning] * bool(large and not any("was biased in" in old for old in warnings)))

    def save(self, folder: Path) -> None:
        write_json(folder / "diagnostics.json", vars(self))

    @classmethod
    def open(cls, folder: Path) -> "Diagnostics":
        """A run's stored diagnostics, with the failures that side.validate has found since. Early runs have neither."""
        own, validated = (folder / name for name in ("diagnostics.json", "validation.json"))
        stored = read_json(own) if own.exists() else {"bias": {}, "warnings": []}
        with reading(validated):
            failures = [*read_json(validated).get("failures", [])] if validated.exists() else []
        with reading(own):
            bias = {
                name: {key: float(found[key]) for key in ("mean", "error", *{"removed"} & found.keys())}
                for name, found in stored["bias"].items()
            }
            return cls(bias, stored["warnings"] + failures)
