"""Times bayesn's compiled fluxes and their gradient. It runs in bayesn's environment, and is given SURVEY.npz."""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from bayesn import SEDmodel

from benchmarks.turns import serve

survey = dict(np.load(sys.argv[1]))  # per-point arrays are padded to shape (points, SNe)
model = SEDmodel(num_devices=1, load_model="M20_model")
bands = jnp.array([[model.band_dict.get(name, 0) for name in row] for row in survey["band"]])
mask = jnp.array(survey["band"] != "")
weights = model._calculate_band_weights(survey["z"], survey["mwebv"])
parameters = {key: jnp.array(survey[key]) for key in ("theta1", "A_V", "R_V", "delta_M", "delta_t", "knots")}


def timing(delta_t: jax.Array) -> tuple[jax.Array, jax.Array]:
    phase = survey["phase"] - delta_t
    splines = model.J_t_map(phase.ravel(), model.tau_knots, model.KD_t).reshape(*phase.shape, -1)
    return splines.transpose(1, 2, 0), jnp.stack([jnp.floor(phase) + 19, jnp.ceil(phase) + 19, phase % 1])


fixed_timing = timing(parameters["delta_t"])


def flux(p: dict[str, jax.Array]) -> jax.Array:
    in_time = timing(p["delta_t"]) if survey["free_timing"] else fixed_timing
    source = (
        model.M0,
        p["theta1"],
        p["A_V"],
        model.W0,
        model.W1,
        p["knots"],
        survey["modulus"] + p["delta_M"],
        p["R_V"],
    )
    return model.get_flux_batch(*source, bands, mask, *in_time, weights)


def chi_square(p: dict[str, jax.Array]) -> jax.Array:
    return jnp.square((flux(p) - survey["flux"]) / survey["error"]).sum()


def compiled(function: Callable) -> Callable:
    fast = jax.jit(function).lower(parameters).compile()  # now, so that no timing includes it
    return lambda: jax.block_until_ready(fast(parameters))


difference = 2500 * np.abs(np.log10(np.asarray(flux(parameters))[mask] / survey["flux"][mask]))
serve(
    {"median_difference_mmag": float(np.median(difference)), "jax": jax.__version__},
    {"fluxes": compiled(flux), "gradient": compiled(jax.grad(chi_square))},
)
