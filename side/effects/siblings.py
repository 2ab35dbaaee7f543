"""Siblings: SNe in one host, which share its distance and its velocity, and perhaps some of their brightness."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from side.effects.shared_distance import SharedDistance, farther
from side.errors import SideError, is_number, listing, number
from side.priors.effect import Index, Restriction
from side.priors.priors import check_population
from side.survey import Survey
from side.survey.lightcurve import SPEED_OF_LIGHT

_ONE_GALAXY = 1000.0
"""The most by which the redshifts of SNe in one galaxy differ, km/s. It is about twice the fastest rotation."""


def families(survey: Survey) -> dict[str, list[int]]:
    """The places of the SNe in each host that has several. An SN whose redshift is inferred is in none."""
    found = defaultdict(list)
    for place, curve in enumerate(survey.curves):
        if curve.host and not curve.photometric:
            found[curve.host].append(place)
    return {host: places for host, places in found.items() if len(places) > 1}


class Siblings(SharedDistance):
    """Adds the global `sibling_correlation`, which is the share of σ0² that the SNe of one host have in common.

    Each such host has one mode. It holds the error of the host's distance from its redshift, and the common part of its
    SNe's grey scatter. The SNe are all put at the host's mean redshift.

    Args:
        correlation: The prior of `sibling_correlation`, or its value.
    """

    prefix = "siblings"
    describes_survey = True
    sibling: Tensor
    host_error: Tensor
    to_host: Tensor

    def __init__(self, correlation: Any = "Uniform(0, 1)") -> None:
        super().__init__()
        key = "priors.effects.siblings.correlation"
        self.correlation = number(key, correlation, 0, 1) if is_number(correlation) else correlation

    def find_modes(self, survey: Survey) -> np.ndarray:
        hosts, z = families(survey), survey.each("z_c")
        if not hosts:
            raise SideError(
                "effects=[siblings] finds no two SNe with one host. Name the hosts in a column `host` of the files or"
                " of survey.overrides, or leave the effect out."
            )
        found = np.zeros((len(survey), len(hosts)))
        for mode, (host, places) in enumerate(hosts.items()):
            if (apart := SPEED_OF_LIGHT * np.ptp(z[places]) / (1 + z[places].mean())) > _ONE_GALAXY:
                raise SideError(
                    f"{listing([survey.snids[s] for s in places])} all have the host {host}, but their redshifts differ"
                    f" by {apart:.0f} km/s. Mend the host or the redshifts in survey.overrides."
                )
            found[places, mode] = 1
        return found

    def prepare(self, survey: Survey) -> None:
        super().prepare(survey)
        member, z = self.modes.double().numpy(), survey.each("z_c")
        sibling = member.sum(1) > 0

        def host_mean(values: np.ndarray) -> np.ndarray:
            return member @ (values @ member / member.sum(0).clip(min=1))

        to_host = 5 * np.log10(np.where(sibling & ~survey.calibrators, host_mean(z) / z, 1.0))
        self.keep(sibling=sibling, host_error=host_mean(survey.sigma_mu), to_host=to_host)

    def priors(self, table: Mapping[str, Any]) -> dict[str, Any]:
        check_population(table, "delta_M", "siblings")
        return {"sibling_correlation": self.correlation} | super().priors(table)

    def _common_variance(self, given: Mapping[str, Tensor]) -> Tensor:
        return given["sibling_correlation"].clamp(0, 1) * given["sigma_0"].square()

    def amplitude(self, given: Mapping[str, Tensor], index: Index) -> Tensor:
        return (self.host_error[index].square() + self._common_variance(given) + 1e-12).sqrt()

    def population(self, given: Mapping[str, Tensor], index: Index) -> dict[str, Tensor]:
        sibling = self.sibling[index]
        return farther(super().population(given, index), self.to_host[index]) | {
            "sigma_mu": torch.where(sibling, 0.0, given["sigma_mu"]),
            "grey_variance": given.get("grey_variance", 0.0) - self._common_variance(given) * sibling,
        }

    def derived(self, free: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        if not {"sigma_0", "sibling_correlation"} <= free.keys():
            return {}
        return {"sigma_0_shared": free["sigma_0"] * np.sqrt(free["sibling_correlation"].clip(0, 1))}

    def restrictions(self) -> dict[str, Restriction]:
        return {"no shared scatter": Restriction({"sibling_correlation": 0.0})}
