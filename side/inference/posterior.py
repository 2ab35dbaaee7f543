"""A posterior as draws, whichever method made it, and the result files of the run contract."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from side.errors import SideError, suggest
from side.files import FORMAT, check_format, write, write_columns, write_csv, write_json
from side.sampling.report import SamplerReport

DOUBTFUL = 0.9
"""An object with a lower p_ia is listed in the report."""
CHANCE = "p_"
"""A local whose name starts so is a probability, such as that of being in a second population."""
_SLIGHTEST = 1e-4
"""The least probability of a node in a mixture of redshifts."""
_QUANTILES = {"q025": 0.025, "q16": 0.16, "median": 0.5, "q84": 0.84, "q975": 0.975}


class Redshifts(NamedTuple):
    """Each object's distribution of heliocentric redshift, as weights at its nodes. All have shape (nodes,).

    Attributes:
        owner: Each node's object. One with a spectrum has a single node.
        weight: Each object's sum to 1.
    """

    owner: np.ndarray
    z: np.ndarray
    weight: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return np.bincount(self.owner, self.weight * self.z)

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(np.bincount(self.owner, self.weight * (self.z - self.mean[self.owner]) ** 2))

    def mixed(self, other: Redshifts, share: np.ndarray) -> Redshifts:
        """A mixture in which each object has its `share` of this distribution. It leaves out the slightest nodes."""
        owner, z = np.append(self.owner, other.owner), np.append(self.z, other.z)
        weight = np.append(self.weight * share[self.owner], other.weight * (1 - share[other.owner]))
        kept = (order := np.lexsort((z, owner)))[weight[order] > _SLIGHTEST]
        return Redshifts(owner[kept], z[kept], weight[kept] / np.bincount(owner[kept], weight[kept])[owner[kept]])


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of the free parameters.

    Attributes:
        globals: Joint draws by name, shape (draws,), to be used with `weights`.
        weights: Each draw's weight. They sum to 1.
        locals: Equally weighted draws by name, shape (local draws, SNe).
        warnings: Reasons to doubt it.
        distances: The mean and deviation of each SN's photometric distance modulus, shape (2, SNe).
        surveys: Each SN's survey, if there are several.
        sampler: How well the globals were sampled.
        peak_mjd: The date from which each SN's Δt counts.
        p_ia: Each object's probability of being a normal Ia, if the model has contaminants. Its locals and its
            distance are those that it would have as one. It is NaN if no fit was found.
        redshifts: Each object's redshift, if any are inferred. It allows for the object's being a contaminant.
        redshifts_as_ia: The redshift that each would have as a Ia, which goes with its distance. It is not stored.
    """

    globals: dict[str, np.ndarray]
    weights: np.ndarray
    snids: list[str]
    locals: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    distances: np.ndarray | None = None
    sampler: SamplerReport | None = None
    surveys: list[str] | None = None
    p_ia: np.ndarray | None = None
    peak_mjd: np.ndarray | None = None
    redshifts: Redshifts | None = None
    redshifts_as_ia: Redshifts | None = None

    @property
    def normal(self) -> np.ndarray:
        """Which objects are more likely a normal Ia than not."""
        return np.ones(len(self.snids), dtype=bool) if self.p_ia is None else self.p_ia > 0.5

    @property
    def effective_size(self) -> float:
        """How many independent draws those of the globals are worth."""
        return self.sampler.effective_draws if self.sampler else float(1 / np.square(self.weights).sum())

    def quantile(self, name: str, levels: Any) -> np.ndarray:
        """A global's posterior quantiles at these levels, each from 0 to 1."""
        return np.quantile(self.globals[name], levels, weights=self.weights, method="inverted_cdf")

    def summary(self) -> dict[str, dict[str, float]]:
        """Each global's mean, standard deviation and quantiles."""
        found = {}
        for name, draws in self.globals.items():
            mean = float(self.weights @ draws)
            quantiles = dict(zip(_QUANTILES, self.quantile(name, list(_QUANTILES.values())).tolist(), strict=True))
            found[name] = {"mean": mean, "std": float(np.sqrt(self.weights @ (draws - mean) ** 2)), **quantiles}
        return found

    def sample(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Equally weighted joint draws of the globals."""
        chosen = np.random.default_rng(seed).choice(len(self.weights), count, p=self.weights / self.weights.sum())
        return {name: draws[chosen] for name, draws in self.globals.items()}

    def only(self, names: Sequence[str]) -> Posterior:
        """The marginal posterior of some of the globals."""
        for name in (name for name in names if name not in self.globals):
            raise SideError(f"There is no free global {name}. {suggest(name, self.globals)}")
        return replace(self, globals={name: self.globals[name] for name in names})

    def table(self) -> dict[str, Any]:
        """The columns of supernovae.csv."""
        columns: dict[str, Any] = {"snid": self.snids}
        for name, draws in self.locals.items():
            mean, deviation = draws.mean(0, dtype=float), draws.std(0, dtype=float)
            columns |= {name: mean} if name.startswith(CHANCE) else {f"{name}_mean": mean, f"{name}_std": deviation}
        if self.distances is not None:
            columns |= {"mu_mean": self.distances[0], "mu_std": self.distances[1]}
        if self.redshifts is not None:
            columns |= {"z_mean": self.redshifts.mean, "z_std": self.redshifts.std}
        columns |= {} if self.p_ia is None else {"p_ia": self.p_ia}
        columns |= {} if self.peak_mjd is None else {"peak_mjd": self.peak_mjd}
        return columns | ({"survey": self.surveys} if self.surveys else {})

    def save(self, folder: Path, facts: Mapping[str, Any], columns: Mapping[str, Any] | None = None) -> None:
        """Write samples.npz, supernovae.csv with any further columns and, last, summary.json with further facts."""
        content = io.BytesIO()
        arrays = {"format": FORMAT, "weight": self.weights, "snid": np.array(self.snids), **self.globals}
        arrays |= {} if self.distances is None else {"distance_modulus": self.distances}
        arrays |= {"survey_of_sn": np.array(self.surveys)} if self.surveys else {}
        arrays |= {} if self.p_ia is None else {"p_ia": self.p_ia}
        arrays |= {} if self.peak_mjd is None else {"peak_mjd": self.peak_mjd}
        if (nodes := self.redshifts) is not None:
            arrays |= {f"redshift_{name}": column for name, column in nodes._asdict().items()}
            rows = zip(np.array(self.snids)[nodes.owner].tolist(), nodes.z, nodes.weight, strict=True)
            write_csv(folder / "redshifts.csv", ["snid", "z", "probability"], rows)
        np.savez(content, **arrays, **{f"local_{name}": draws for name, draws in self.locals.items()})  # type: ignore[arg-type]
        write(folder / "samples.npz", content.getvalue())
        blind = {"blind": [1] * len(self.snids)} if facts.get("blind") else {}
        write_columns(folder / "supernovae.csv", {**self.table(), **(columns or {}), **blind})
        summary: dict[str, Any] = {
            "globals": self.summary(),
            "effective_size": self.effective_size,
            "warnings": self.warnings,
        }
        summary["sampler"] = vars(self.sampler or SamplerReport(self.effective_size, draws=len(self.weights)))
        write_json(folder / "summary.json", {**summary, **facts})

    @classmethod
    def open(cls, folder: Path, warnings: list[str] | None = None) -> Posterior:
        path = folder / "samples.npz"
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            check_format(path, {"format": int(arrays.pop("format"))})
            weights, snids = arrays.pop("weight"), arrays.pop("snid").tolist()
        except (OSError, ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile) as error:
            raise SideError(f"{path} is missing or damaged ({error}). Is {folder} a finished run?") from None
        local = {key.removeprefix("local_"): arrays.pop(key) for key in list(arrays) if key.startswith("local_")}
        distances, surveys = arrays.pop("distance_modulus", None), arrays.pop("survey_of_sn", np.empty(0)).tolist()
        p_ia, peak_mjd = arrays.pop("p_ia", None), arrays.pop("peak_mjd", None)
        nodes = [arrays.pop(key) for name in Redshifts._fields if (key := f"redshift_{name}") in arrays]
        found = cls(arrays, weights, snids, local, warnings or [], distances, None, surveys or None, p_ia, peak_mjd)
        return replace(found, redshifts=Redshifts(*nodes)) if nodes else found
