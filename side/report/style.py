"""What all figures share. They are made without pyplot, so a notebook's backend and settings stay untouched."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from side.files import write
from side.priors.parameters import PARAMETERS
from side.survey import Survey

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
"""Okabe and Ito's, which colour-blind readers can tell apart."""

_LABELS = {name: found.label for name, found in PARAMETERS.items()} | {"epsilon": r"$\epsilon$"}
_LABELS |= {"mu": r"$\mu$ [mag]", "z": "$z$"}


class _Figure(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure) -> bytes:
    figure.savefig(content := io.BytesIO(), format="png", dpi=min(100, 1000 / figure.get_figwidth()))
    return content.getvalue()


def file_names(names: Sequence[str]) -> list[str]:
    """Names of SNe as names of files, which are safe and differ even where case is ignored."""
    found: dict[str, str] = {}
    for number, text in enumerate(names):
        name = re.sub(r"[^A-Za-z0-9_+-]", "_", text)[:100]
        while name.lower() in found:
            name += f"_{number}"
        found[name.lower()] = name
    return list(found.values())


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def label(name: str, unit: bool = True) -> str:
    """The symbol of a parameter, or of a group such as `mu_R,sigma_R`."""
    labels = [_LABELS.get(part, literal(part)) for part in name.split(",")]
    return ", ".join(text if unit else text.partition(" [")[0] for text in labels)


def panels(rows: int, columns: int, width: float = 2.7, height: float = 2.5, **options: Any) -> tuple[Figure, Any]:
    """A figure and its two-dimensional array of axes. Sizes are inches a panel."""
    figure = _Figure((columns * width, rows * height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.tick_params(direction="in", labelsize=9)
    return figure, axes


def band_colours(survey: Survey) -> dict[str, str]:
    """From blue to red, in order of wavelength."""
    names = sorted(survey.bands, key=lambda name: survey.bands[name].centre)
    return {
        name: to_hex(0.85 * np.array(colormaps["turbo"](x)[:3]))
        for name, x in zip(names, np.linspace(0.08, 0.98, len(names)), strict=True)
    }


def stamped(figure: Figure, blind: bool) -> Figure:
    """The figure, marked if it is blind, since it may travel without its report."""
    if blind:
        figure.text(0.5, 0.5, "BLIND", size=48, color="grey", alpha=0.25, ha="center", va="center", rotation=30)
    return figure


def save(
    figure: Figure, folder: Path, name: str, formats: tuple[str, ...] = ("png", "pdf"), blind: bool = False
) -> None:
    """Write a figure for the screen and for print."""
    stamped(figure, blind)
    for suffix in formats:
        content = io.BytesIO()
        figure.savefig(content, format=suffix, dpi=200 if max(figure.get_size_inches()) < 14 else 110)
        write(folder / f"{name}.{suffix}", content.getvalue())
        figure.set_layout_engine("none")  # the next format keeps this one's layout
