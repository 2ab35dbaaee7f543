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
    """Supernova distances at redshift nodes, with their absolute scale projected out."""

    install_options: dict[str, Any] = {}
    dataset_file = ""
    aliases = ["side"]

    def initialize(self) -> None:
        if self.use_abs_mag:
            raise LoggedError(self.log, "These distances have no absolute scale, so leave out use_abs_mag.")
        path = Path(self.dataset_file or ".").expanduser().absolute()
        path = path / "distances.dataset" if path.is_dir() else path
        if not path.is_file():
            raise LoggedError(self.log, "%s does not exist. Set dataset_file to the output of side.distances.", path)
        self.dataset_file = str(path)
        super().initialize()
