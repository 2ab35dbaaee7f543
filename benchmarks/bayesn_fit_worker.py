"""Times bayesn's own fits of one SN. It runs in bayesn's environment, and is given SN.npz."""

import contextlib
import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from bayesn import SEDmodel

from benchmarks.turns import serve

sn = dict(np.load(sys.argv[1]))
model = SEDmodel(num_devices=4, load_model="T21_model")
z, mwebv, found = float(sn["z"]), float(sn["mwebv"]), {}


def nuts() -> None:
    """As its manual does: four chains of 250 + 250 draws, which it compiles anew for each SN."""
    photometry = (sn[key] for key in ("mjd", "flux", "flux_err", "band"))
    draws, _ = model.fit(*photometry, z, mwebv, float(sn["peak_mjd"]), print_summary=False)
    found.update({key: [float(np.mean(draws[key])), float(np.std(draws[key]))] for key in ("mu", "AV", "theta")})
    print(f"bayesn's NUTS: {found}", file=sys.stderr)


def variational() -> None:
    """Its batch mode with `fit_method: vi`, which has no function for one SN. Reading and writing are left out."""
    numpyro.enable_validation(False)  # its own guide fails the checks of newer releases
    bands, rows = [model.band_dict[name] for name in sn["band"]], np.ones(len(sn["mjd"]))
    columns = [(sn["mjd"] - sn["peak_mjd"]) / (1 + z), sn["flux"], sn["flux_err"], 0 * rows, bands, z * rows, 0 * rows]
    model.data = jnp.array([*columns, model.cosmo.distmod(z).value * rows, mwebv * rows, rows])[..., None]
    model.band_weights = model._calculate_band_weights(jnp.array([z]), jnp.array([mwebv]))
    model.parse_yaml_input = lambda args, _: args
    model.process_dataset = lambda _: None
    model.postprocess = lambda draws, _: jax.block_until_ready(draws)
    with contextlib.redirect_stdout(io.StringIO()):
        model.run({"mode": "fitting", "fit_method": "vi", "initialisation": "median", "num_samples": 250}, None)


serve({"jax": jax.__version__}, {"nuts": nuts, "variational": variational})
