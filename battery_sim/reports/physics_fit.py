"""The top of a physics fit's page: which of its parameters the tests fix, and its electrodes."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from battery_sim.reports.page import BLUE, Page, new_figure

if TYPE_CHECKING:
    from battery_sim.models.physics.cell import PhysicsCell


def physics_page(cell: "PhysicsCell") -> Page:
    page = Page(f"{cell.model.upper()} fit: {cell.name}")
    page.facts(
        {
            "Capacity at C/20": f"{cell.soc_reference_ah:.4g} Ah",
            "Voltage limits": "{:.3f} to {:.3f} V".format(*cell.voltage_limits),
            "Temperatures measured": "{:.0f} to {:.0f} °C".format(*cell.temperature_range),
        }
    )
    page.heading("Parameters")
    page.text(
        "Voltage shows only groups, such as a particle's radius squared over its diffusivity. So "
        "each value here holds together with the start's sizes, and every parameter that is not "
        "listed is the start's. The doubt is one standard deviation, if the model is right."
    )
    page.table(
        ("Parameter", "Unit", "Start", "Fitted", "Doubt", "Comes from"),
        [
            (
                *(row["name"], row["unit"], f"{row['start']:.3g}", f"{row['value']:.3g}"),
                f"{100 * row['doubt']:.0f} %" if row["relative"] else f"{row['doubt']:.2g}",
                row["source"],
            )
            for row in cell.notes["parameters"]
        ],
    )
    page.figure(
        _electrodes(cell), "Each electrode's potential and diffusivity, with the window in use."
    )
    return page


def _electrodes(cell: "PhysicsCell") -> Figure:
    figure, axes = new_figure(2, 2)
    for (ax, below), name in zip(axes.T, ("Negative electrode", "Positive electrode"), strict=True):
        part = cell.parameters.base["Parameterisation"][name]
        x, volts = (np.array(part["OCP [V]"][key]) for key in "xy")
        window = part["Minimum stoichiometry"], part["Maximum stoichiometry"]
        low, high = sorted(np.interp(window, x, volts))
        ax.plot(x, volts, color=BLUE)
        below.semilogy(*(part["Diffusivity [m2.s-1]"][key] for key in "xy"), color=BLUE)
        below.set(xlabel="Stoichiometry", ylabel="Diffusivity / m²/s")
        for each in (ax, below):
            each.axvspan(*window, color="0.9", zorder=0)
        ax.set(title=name, ylabel="Potential against lithium / V")
        ax.set_ylim(low - 0.1, high + 0.1)
    return figure
