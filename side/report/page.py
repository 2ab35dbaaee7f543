"""report.html: one self-contained page, made from the files in a run's folder."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined, UndefinedError

from side.files import read_arrays, read_csv, read_json, reading, write
from side.inference.posterior import DOUBTFUL
from side.report import tables
from side.report.style import band_colours
from side.simulator.blinding import without_phrase
from side.survey import LightCurve, Survey

_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _RESIDUALS = 560, 360, 44, 34, 70
"""Of a light curve's drawing, its margins and its panel of residuals, in pixels."""
_FLOOR = _HEIGHT - _BOTTOM - _RESIDUALS
_MOST_SIGMAS = 4.0
"""A larger residual is drawn at the edge of its panel."""


def _drawing(curve: LightCurve, fits: Mapping[str, np.ndarray], colours: dict[str, str]) -> dict[str, Any]:
    """Pixel positions of an SN's points, error bars, fitted curves with their errors, and residuals.

    Args:
        fits: This SN's part of fits.safetensors. An earlier release's file has no errors and no residuals.
    """
    phases, flux = fits["phases"], fits["flux"]
    top = 1.08 * max(float(curve.flux.max()), float(min(flux.max(), 2 * np.median(flux.max(1)))), 1e-30)
    first, last = min(phases[0], curve.phase.min()) - 1, max(phases[-1], curve.phase.max()) + 1

    def x(phase: Any) -> Any:
        return np.round(_LEFT + (_WIDTH - _LEFT - 6) * (phase - first) / (last - first), 1)

    def y(flux: Any) -> Any:
        return np.round(_FLOOR * (1 - np.clip(np.nan_to_num(flux / top), -0.04, 1.2)) / 1.04, 1)

    def below(sigmas: Any) -> Any:
        return np.round(_FLOOR + _RESIDUALS * (0.5 - 0.45 * np.clip(sigmas / _MOST_SIGMAS, -1, 1)), 1)

    def line(across: np.ndarray, up: np.ndarray, form: str = "{:g},{:g} ") -> str:
        return "".join(map(form.format, across, up))

    bands = []
    errors = fits.get("error", 0 * flux)
    for name, fit, error in zip(np.unique(curve.band).tolist(), flux, errors, strict=True):
        own, coarse = curve.take(rows := curve.band == name), slice(None, None, 2)
        bars = zip(x(own.phase), y(own.flux - own.flux_err), y(own.flux + own.flux_err), strict=True)
        dots = line(x(own.phase), y(own.flux), "M{:g} {:g}h0")
        dots += line(x(own.phase), below(fits["residual"][rows]), "M{:g} {:g}h0") if "residual" in fits else ""
        edges = [line(x(phases)[coarse][::way], y(fit + way * error)[coarse][::way]) for way in (1, -1)]
        bands.append(
            {
                "name": name,
                "colour": colours[name],
                "fit": line(x(phases), y(fit)),
                "error": "".join(edges),
                "dots": dots,
                "bars": "".join(f"M{a:g} {low:g}V{high:g}" for a, low, high in bars if low - high > 4),
            }
        )
    power = 10 ** np.floor(np.log10(top))
    levels = np.arange(0, top / power, 2 if top > 5 * power else 0.5)
    return {
        "bands": sorted(bands, key=lambda band: list(colours).index(band["name"])),
        "x_ticks": [(x(phase), phase) for phase in range(-10, int(last) + 1, 10)],
        "y_ticks": [(y(level * power), f"{level:g}") for level in levels] + [(below(n), f"{n:+d} σ") for n in (-3, 3)],
        "zero": below(0),
        "unit": f"{power:g}",
    }


def _supernovae(folder: Path) -> list[dict[str, Any]]:
    """The rows of the table of SNe, flagged ones first."""
    survey, fits = Survey.open(folder / "survey.safetensors"), read_arrays(folder / "fits.safetensors")[0]
    found, misfits = (
        read_csv(folder / f"{name}.csv", len(survey), ("snid", "flag", "survey")) for name in ("supernovae", "misfit")
    )
    joined = zip(found, misfits, survey.curves, strict=True)
    rows: list[dict[str, Any]] = [{**own, **misfit, "z": curve.z_c, "drawing": None} for own, misfit, curve in joined]
    for row, curve in zip(rows, survey.curves, strict=True):
        chance = float(row.get("p_ia", 1))
        row |= {"chance": chance, "doubtful": chance < DOUBTFUL, "sn_type": curve.sn_type}
        row |= {"z": float(row["z_mean"]), "z_error": float(row["z_std"])} if curve.photometric else {"z_error": None}
    colours, start = band_colours(survey), 0
    for s in fits["shown"]:
        rows_of = slice(start, start := start + len(set(survey.curves[s].band)))
        parts = {"phases": slice(None), "flux": rows_of, "error": rows_of, "residual": survey.slices[s]}
        own = {name: fits[name][part] for name, part in parts.items() if name in fits}
        rows[s]["drawing"] = _drawing(survey.curves[s], own, colours)
    return sorted(rows, key=lambda row: not row["flag"])


def write_report(folder: Path) -> None:
    sources = [folder / name for name in ("summary.json", "run.json", "misfit.csv", "bands.csv")]
    with reading(*sources):
        try:
            write(folder / "report.html", _page(folder))
        except UndefinedError as error:
            raise ValueError(error) from None


def _config(folder: Path, blind: bool) -> str:
    text = (folder / "config.yaml").read_text(encoding="utf-8")
    return yaml.safe_dump(without_phrase(yaml.safe_load(text)), sort_keys=False, allow_unicode=True) if blind else text


def _page(folder: Path) -> str:
    summary, supernovae = read_json(folder / "summary.json"), _supernovae(folder)
    validation = read_json(folder / "validation.json") if (folder / "validation.json").exists() else None
    shifts = [name for name in tables.science_names(summary) if f"shift_{name}" in supernovae[0]]

    def strongest(name: str) -> list[tuple[str, float]]:
        return sorted(
            ((row["snid"], float(row[f"shift_{name}"])) for row in supernovae), key=lambda pair: -abs(pair[1])
        )[:5]

    estimated = [key for key in supernovae[0] if key.endswith("_mean") and not key.startswith(("shift_", "z_"))]
    environment = Environment(
        loader=PackageLoader("side.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html").render(
        summary=summary,
        run=without_phrase(read_json(folder / "run.json")),
        config=_config(folder, summary.get("blind", False)),
        results=tables.result_rows(summary),
        notes=[
            note(summary)
            for note in (tables.prior_note, tables.sampler_note, tables.distance_note, tables.calibration_note)
        ],
        redshifts=tables.redshift_tables(summary),
        blind=tables.blind_note(summary),
        cosmology=tables.cosmology_tables(summary),
        effects=tables.model_tables(summary) + tables.derived_tables(summary, nuisances=False),
        flux_errors=summary.get("flux_errors") and tables.result_rows(summary, summary["flux_errors"]),
        nuisances=tables.derived_tables(summary, nuisances=True) + tables.nuisance_tables(summary),
        figures={
            path.stem: base64.b64encode(path.read_bytes()).decode() for path in (folder / "figures").glob("*.png")
        },
        supernovae=supernovae,
        local_names=[key.removesuffix("_mean") for key in estimated],
        drivers={name: strongest(name) for name in shifts},
        bands=read_csv(folder / "bands.csv", text=("band", "flag")),
        warnings=list(dict.fromkeys(summary["warnings"] + (validation["warnings"] if validation else []))),
        validation=validation
        and [rows(validation) for rows in (tables.coverage_rows, tables.region_rows, tables.pull_rows)],
        size={"width": _WIDTH, "height": _HEIGHT, "left": _LEFT, "floor": _HEIGHT - _BOTTOM, "split": _FLOOR},
    )
