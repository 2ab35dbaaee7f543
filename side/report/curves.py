"""Figures of training."""

from typing import Any

from matplotlib.figure import Figure

from side.report.style import COLOURS, panels


def training_curves(records: list[dict[str, Any]]) -> Figure:
    """Losses by step. Each round has its own panel, since losses under different truncations do not compare."""
    last = records[-1]["history"][0]
    first = "global" if "train/global" in last else "local"
    shown = [(f"round {number}, {first}", record, first) for number, record in enumerate(records, 1)]
    others = (
        kind for kind in ("local", "shared", "offsets", "remainder") if kind != first and last.get(f"train/{kind}")
    )
    shown += [(f"round {len(records)}, {kind}", records[-1], kind) for kind in others]
    columns = min(len(shown), 3)
    figure, axes = panels(-(-len(shown) // columns), columns, 3.0, 2.2)
    for axis, (title, record, kind) in zip(axes.flat, shown, strict=False):
        history = record["history"]
        steps = [row["step"] for row in history]
        for colour, stage in zip(COLOURS, ("train", "validation"), strict=False):
            axis.plot(steps, [row[f"{stage}/{kind}"] for row in history], ".-", color=colour, label=stage)
        best = min(history, key=lambda row: row["validation/loss"])
        axis.plot(best["step"], best[f"validation/{kind}"], "ko", fillstyle="none", label="lowest")
        axis.set_title(title, fontsize=10)
        axis.set(xlabel="step", ylabel="loss")
    for axis in axes.flat[len(shown) :]:
        axis.set_visible(False)
    axes[0, 0].legend(frameon=False, fontsize=8)
    return figure
