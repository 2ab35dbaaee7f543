"""Cobaya on side's exported distances, with flat ΛCDM's closed form in the place of a Boltzmann code."""

from cobaya import Theory, get_model, run
from scipy.special import hyp2f1


class Background(Theory):
    params = {"omega_m": None, "H0": None}

    def calculate(self, state, want_derived=True, **parameters):
        state.update(parameters)

    def get_angular_diameter_distance(self, z):
        omega_m = self.current_state["omega_m"]
        far, near = (x * hyp2f1(1 / 3, 1 / 2, 4 / 3, -omega_m * x**3 / (1 - omega_m)) for x in (1 + z, 1.0))
        return 299792.458 / self.current_state["H0"] * (far - near) / (1 - omega_m) ** 0.5 / (1 + z)


def _info(likelihood, **parameters):
    omega_m = {"prior": {"min": 0.01, "max": 0.99}, "ref": 0.3, "proposal": 0.03}
    parameters = {"omega_m": omega_m, "H0": 70} | parameters
    return {"likelihood": likelihood, "theory": {"background": Background}, "params": parameters, "debug": 30}


def model_of(dataset, name="side.cosmology.cobaya.Distances", **parameters):
    return get_model(_info({name: {"dataset_file": str(dataset)}}, **parameters))


def omega_m_by_cobaya(folder, samples=8000):
    """The mean and deviation of Ωm in Cobaya's own chain."""
    info = _info({"side.cosmology.cobaya.Distances": {"dataset_file": str(folder / "distances.dataset")}})
    chain = run(info | {"sampler": {"mcmc": {"max_samples": samples, "Rminus1_stop": 0, "seed": 0}}})[1].samples(
        skip_samples=0.1
    )
    return float(chain.mean()[0]), float(chain.cov()[0, 0] ** 0.5)
