"""Two posteriors side by side (the paper's figures 5-7)."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from side.errors import SideError
from side.inference.posterior import Posterior
from side.report.style import COLOURS, label, literal, panels


def _paired(run: Posterior, reference: Posterior) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each shared local's draws in both, for the SNe that both have, in the run's order."""
    position = {snid: i for i, snid in enumerate(reference.snids)}
    own = [i for i, snid in enumerate(run.snids) if snid in position]
    other = [position[run.snids[i]] for i in own]
    names = [name for name in run.locals if name in reference.locals and own]
    return {name: (run.locals[name][:, own], reference.locals[name][:, other]) for name in names}


def differences(run: Posterior, reference: Posterior) -> dict[str, dict[str, dict[str, float]]]:
    """Shifts in the reference's deviations, and ratios of deviations. For locals, the rms shift and median ratio."""
    ours, theirs = run.summary(), reference.summary()
    found = {
        name: {
            "shift": (value["mean"] - theirs[name]["mean"]) / theirs[name]["std"],
            "width": value["std"] / theirs[name]["std"],
        }
        for name, value in ours.items()
        if name in theirs
    }
    local = {
        name: {
            "shift": float(np.sqrt(np.mean(((a.mean(0) - b.mean(0)) / b.std(0)) ** 2))),
            "width": float(np.median(a.std(0) / b.std(0))),
        }
        for name, (a, b) in _paired(run, reference).items()
    }
    if not found and not local:
        raise SideError("The two runs share no free parameter, so there is nothing to compare.")
    return {"globals": found, "locals": local}


def locals_plot(
    run: Posterior, reference: Posterior, titles: list[str], truth: Mapping[str, np.ndarray] | None
) -> Figure:
    """Each SN's means, then deviations, in one against the other. With a truth, the run's means against that."""
    pairs, (ours, theirs) = _paired(run, reference), map(literal, titles)
    figure, axes = panels(3 if truth else 2, len(pairs), 2.7, 2.6)
    for column, (name, (a, b)) in zip(axes.T, pairs.items(), strict=True):
        column[0].set_title(label(name))
        rows = [
            (b.mean(0), a.mean(0), None, f"mean, {theirs}", "mean"),
            (b.std(0), a.std(0), None, f"deviation, {theirs}", "deviation"),
        ]
        if truth:
            rows.append((truth[name], run.locals[name].mean(0), run.locals[name].std(0), "truth", "mean"))
        for axis, (x, y, error, across, up) in zip(column, rows, strict=True):
            axis.errorbar(x, y, error, fmt="o", markersize=2.5, elinewidth=0.5, color=COLOURS[0])
            axis.axline((x[0], x[0]), slope=1, color="0.4", linewidth=0.8)
            axis.set(xlabel=across, ylabel=f"{up}, {ours}" if axis in axes[:, 0] else "")
            axis.locator_params(nbins=4)
    return figure
