"""Cobaya on side's exported distances, with astropy in the place of a Boltzmann code."""

from astropy.cosmology import FlatLambdaCDM
from cobaya import Theory, get_model, run


class Background(Theory):
    params = {"omega_m": None}

    def calculate(self, state, want_derived=True, omega_m=None):
        state["cosmology"] = FlatLambdaCDM(70, omega_m)

    def get_angular_diameter_distance(self, z):
        return self.current_state["cosmology"].angular_diameter_distance(z).value


def _info(likelihood):
    omega_m = {"prior": {"min": 0.01, "max": 0.99}, "ref": 0.3, "proposal": 0.03}
    return {"likelihood": likelihood, "theory": {"background": Background}, "params": {"omega_m": omega_m}, "debug": 30}


def model_of(dataset, name="side.cosmology.cobaya.Distances"):
    return get_model(_info({name: {"dataset_file": str(dataset)}}))


def omega_m_by_cobaya(folder, samples=8000):
    """The mean and deviation of Ωm in Cobaya's own chain."""
    info = _info({"side.cosmology.cobaya.Distances": {"dataset_file": str(folder / "distances.dataset")}})
    chain = run(info | {"sampler": {"mcmc": {"max_samples": samples, "Rminus1_stop": 0, "seed": 0}}})[1].samples(
        skip_samples=0.1
    )
    return float(chain.mean()[0]), float(chain.cov()[0, 0] ** 0.5)
