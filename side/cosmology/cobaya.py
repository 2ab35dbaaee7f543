"""A Cobaya likelihood for the files of `side.distances`. It needs `pip install "side[cobaya]"`, and no data install.

likelihood:
  side.cosmology.cobaya.Distances:
    dataset_file: FOLDER/distances.dataset
"""

from pathlib import Path
from typing import Any

from cobaya.likelihoods.sn.union3 import Union3
from cobaya.log import LoggedError


class Distances(Union3):
    """Supernova distances at redshift nodes.

    If calibrators set their absolute scale, they measure H0, and need no parameter `Mb`. Otherwise that scale is
    projected out, as it also is with `absolute_scale: false`.
    """

    install_options: dict[str, Any] = {}
    dataset_file = ""
    aliases = ["side"]
    absolute_scale: bool | None = None
    use_abs_mag: bool

    def initialize(self) -> None:
        path = Path(self.dataset_file or ".").expanduser().absolute()
        path = path / "distances.dataset" if path.is_dir() else path
        if not path.is_file():
            raise LoggedError(self.log, "%s does not exist. Set dataset_file to the output of side.distances.", path)
        self.dataset_file = str(path)
        super().initialize()

    def init_params(self, ini: Any) -> None:
        has_scale = ini.bool("absolute_scale", False)
        if (self.use_abs_mag or self.absolute_scale) and not has_scale:
            raise LoggedError(
                self.log,
                "These distances have no absolute scale, so leave out use_abs_mag and absolute_scale, or export them"
                " from a run with effects=[cosmology,ladder].",
            )
        self.use_abs_mag = has_scale and self.absolute_scale is not False
        super().init_params(ini)

    def get_requirements(self) -> dict[str, Any]:
        return {name: needed for name, needed in super().get_requirements().items() if name != "Mb"}

    def logp(self, **parameters: Any) -> float:
        """The files hold distance moduli, which are the magnitudes of a source with Mb = 0."""
        return super().logp(**parameters | {"Mb": 0.0})
