"""bayesn's fluxes from a model file. It runs in bayesn's environment, and is given MODEL.YAML, IN.npz and OUT.npy."""

import sys

import jax.numpy as jnp
import numpy as np
from bayesn import SEDmodel

given = dict(np.load(sys.argv[2]))
model = SEDmodel(num_devices=1, load_model=sys.argv[1])
size = len(given["z"])
phase = np.tile(given["phases"], len(given["bands"]))[:, None].repeat(size, 1)  # (points, SNe)
bands = jnp.array([[model.band_dict[str(name)]] * size for name in given["bands"].repeat(len(given["phases"]))])
splines = model.J_t_map(phase.ravel(), model.tau_knots, model.KD_t).reshape(*phase.shape, -1).transpose(1, 2, 0)
days = jnp.stack([jnp.floor(phase) + 19, jnp.ceil(phase) + 19, phase % 1])
source = (model.M0, given["theta1"], given["A_V"], model.W0, model.W1, given["knots"])
weights = model._calculate_band_weights(given["z"], given["mwebv"])
distance = given["modulus"] + given["delta_M"]
flux = model.get_flux_batch(*source, distance, given["R_V"], bands, jnp.ones(phase.shape), splines, days, weights)
np.save(sys.argv[3], np.asarray(flux).T.reshape(size, len(given["bands"]), -1))
