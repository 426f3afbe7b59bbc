"""From a cycler's HPPC file to a state-of-charge estimator tested on real cells.

The names in `__all__` are the whole public surface. Each is imported on first use.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "BatteryWarning": "core.errors",
    "InputError": "core.errors",
    "read": "cyclers.reading",
    "convert": "cyclers.converting",
    "write": "cyclers.writing",
    "Vehicle": "loads.vehicle",
    "Circuit": "models.ecm.cell",
    "Pack": "models.packs.pack",
    "load_cell": "models.cells",
    "simulate": "models.simulation",
    "age": "models.ageing.life",
    "cell_at": "models.ageing.life",
    "fit": "fitting.fit",
    "validate": "fitting.validation",
    "Recipe": "synthesis.recipe",
    "generate": "synthesis.generation",
    "train": "estimation.training",
    "windows": "estimation.windows",
    "load_estimator": "estimation.opening",
    "benchmark": "workflows.benchmarking",
    "compare": "evaluation.differences",
    "export": "exporters.export",
    "plot": "reports.plots",
    "build": "workflows.build",
    "reduce": "workflows.virtual_hppc",
    "sweep": "workflows.sweep",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'battery_sim' has no attribute {name!r}")
    from battery_sim.core.transactions import as_transaction

    thing = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if not isinstance(thing, type):
        thing = as_transaction(thing)
        thing.__module__ = __name__  # Pickle finds a function by its module and name.
    globals()[name] = thing
    return thing


def __dir__() -> list[str]:
    return __all__
