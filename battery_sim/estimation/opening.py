"""Loads an estimator: a saved one, or one that a recipe builds on a cell."""

from battery_sim.core import catalog
from battery_sim.core.files import PathLike
from battery_sim.estimation.base import Opened
from battery_sim.estimation.restoring import read_estimator
from battery_sim.models.cells import CellLike


def load_estimator(source: PathLike, cell: CellLike | None = None) -> Opened:
    """A saved estimator or voltage model, by path or catalog name.

    A recipe that needs a cell and no data, such as "ekf", is built on `cell`.
    """
    file = catalog.find("estimators", source)
    if file.suffix.lower() == ".toml":
        from battery_sim.estimation.training import train

        return train(file, cell=cell)
    return read_estimator(file)
