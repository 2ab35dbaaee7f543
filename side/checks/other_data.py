"""Does the model fit the other data that an effect brings in, such as BAO?"""

import torch
from scipy import stats

from side.effects import Bao
from side.inference.posterior import Posterior
from side.priors import Population

_DRAWS = 2048


def other_data_warnings(population: Population, posterior: Posterior, false_alarm: float) -> list[str]:
    """Warn if even the draw that suits DESI's distances best has a χ² that chance does not explain."""
    found = []
    for effect in (effect for effect in population.effects if isinstance(effect, Bao)):
        free = {name: torch.from_numpy(draws)[:, None] for name, draws in posterior.sample(_DRAWS).items()}
        chi_square, count = -2 * float(effect.log_likelihood(population.with_fixed(free)).max()), len(effect.z)
        if stats.chi2.sf(chi_square, count) < false_alarm:
            found.append(
                f"The BAO distances are fitted badly: χ² is {chi_square:.0f} for {count} of them. Check the priors of"
                " the cosmology and of h_rd. That is h times r_d, and so is about 100 Mpc, where r_d is about 147."
            )
    return found
