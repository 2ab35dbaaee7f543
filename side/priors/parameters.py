"""The parameters that side knows by name. Each is declared here once."""

import math
from dataclasses import dataclass

HIERARCHICAL = "hierarchical"
INTRINSIC_COLOUR = "c_int"
"""The local that only some models have: an SN's own B - V, as SALT's c is."""
PIVOT_R_V = 3.0
"""The R_V at which a fit's colour term is zero, and at which τ is the mean A_V of any model."""
REFERENCE_ALPHA, REFERENCE_BETA = 0.14, 2.5
"""The slopes of brightness against SALT's x1 and against the intrinsic colour that the simulator's fluxes hold. The
population of δM has the rest of α and β, so no result depends on these two."""


@dataclass(frozen=True)
class Parameter:
    """A parameter of table 1, or of a packaged effect.

    Attributes:
        symbol: In LaTeX.
        prior: The default, written as in `Priors`. An effect's parameters take theirs from its config.
        lowest: The bound above which the parameter's values lie.
        typical: A local's value for an ordinary SN.
        scale: How far ordinary SNe lie from that, or further.
        parents: The globals of a local's population.
    """

    name: str
    symbol: str
    unit: str = ""
    prior: str | None = None
    lowest: float = -math.inf
    typical: float = 0.0
    scale: float = 1.0
    parents: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return f"${self.symbol}$ [{self.unit}]" if self.unit else f"${self.symbol}$"


_GLOBALS = (
    Parameter("tau", r"\tau", "mag", "HalfCauchy(1)", lowest=0),
    Parameter("sigma_0", r"\sigma_0", "mag", "HalfCauchy(0.1)", lowest=0),
    Parameter("mu_R", r"\mu_R", prior="Uniform(1.2, 5)", lowest=0),
    Parameter("sigma_R", r"\sigma_R", prior="HalfNormal(2)", lowest=0),
)
_LOCALS = (
    Parameter("theta1", r"\theta_1", prior="Normal(0, 1)"),
    Parameter("delta_M", r"\delta M", "mag", HIERARCHICAL, parents=("sigma_0",)),
    Parameter("A_V", "A_V", "mag", HIERARCHICAL, typical=0.2, parents=("tau",)),
    Parameter("R_V", "R_V", "", HIERARCHICAL, lowest=0, typical=3.0, parents=("mu_R", "sigma_R")),
    Parameter("delta_t", r"\Delta t", "d", "Uniform(-7.5, 7.5)", scale=5.0),
)
_OF_EFFECTS = (
    Parameter(INTRINSIC_COLOUR, r"c_\mathrm{int}", "mag", scale=0.1),
    Parameter("colour_mean", r"\mu_c", "mag"),
    Parameter("colour_width", r"\sigma_c", "mag", lowest=0),
    Parameter("colour_beta", r"\beta"),
    Parameter("alpha", r"\alpha"),
    Parameter("second_share", r"f_2"),
    Parameter("theta1_skew", r"s_\theta"),
    Parameter("mass_step", r"\gamma_\mathrm{mass}", "mag"),
    Parameter("omega_m", r"\Omega_m"),
    Parameter("w", "w"),
    Parameter("w0", "w_0"),
    Parameter("wa", "w_a"),
    Parameter("h_rd", r"h\,r_d", "Mpc", lowest=0),
    Parameter("H0", "H_0", "km/s/Mpc", lowest=0),
    Parameter("fsigma8", r"f\sigma_8", lowest=0),
    Parameter("sibling_correlation", r"\rho_\mathrm{sib}"),
    Parameter("M_offset", r"\Delta M", "mag"),
    Parameter("theta1_mean", r"\mu_\theta"),
    Parameter("theta1_width", r"\sigma_\theta", lowest=0),
    Parameter("theta1_drift", r"\mu_\theta'"),
    Parameter("theta1_width_drift", r"\sigma_\theta'"),
    Parameter("tau_drift", r"\tau'"),
    Parameter("dust_shape", "k_A", lowest=0),
    Parameter("error_scale", r"s_\sigma"),
    Parameter("error_floor", r"\sigma_\mathrm{floor}", "mag"),
    Parameter("error_offset", r"\sigma_\mathrm{curve}", "mag"),
    Parameter("contamination", r"f_\mathrm{other}"),
    Parameter("contamination_slope", r"f_\mathrm{other}'"),
    Parameter("contamination_bend", r"\Delta f_\mathrm{other}'"),
    Parameter("contamination_broad", r"f_\mathrm{broad}", lowest=0),
    Parameter("contamination_hydrogen", r"f_\mathrm{H}", lowest=0),
    Parameter("photo_z_bias", "b_z"),
    Parameter("photo_z_shrinkage", "s_z"),
    Parameter("photo_z_error_scale", "k_z"),
    Parameter("photo_z_outliers", r"f_\mathrm{out}"),
    *(
        Parameter(f"{parent.name}_{side}", rf"{parent.symbol}^\mathrm{{{side}}}", parent.unit, lowest=parent.lowest)
        for parent in _GLOBALS
        for side in ("low", "high", "calibrators")
    ),
)
PARAMETERS = {parameter.name: parameter for parameter in (*_GLOBALS, *_LOCALS, *_OF_EFFECTS)}
GLOBALS = tuple(parameter.name for parameter in _GLOBALS)
LOCALS = tuple(parameter.name for parameter in _LOCALS)
ALL_LOCALS = (*LOCALS, INTRINSIC_COLOUR)
_PAIRS = (*((f"mu_R{end}", f"sigma_R{end}") for end in ("", "_low", "_high")), ("omega_m", "w"), ("w0", "wa"))


def groups_of(names: list[str]) -> dict[str, list[int]]:
    """The globals' positions, in the groups that the paper infers together: μ_R with σ_R, the rest alone."""
    pairs = [pair for pair in _PAIRS if set(pair) <= set(names)]
    groups = dict.fromkeys(next((pair for pair in pairs if name in pair), (name,)) for name in names)
    return {",".join(group): [names.index(name) for name in group] for group in groups}
