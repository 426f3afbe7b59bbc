"""Turns the solver's numbers into a cell, and into an account of how they were reached."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from battery_sim.core.errors import warn
from battery_sim.core.runs import make_run
from battery_sim.fitting.ageing import NOTABLE, age_remarks, at_ages, chosen_ages
from battery_sim.fitting.alignment import Alignment
from battery_sim.fitting.diagnostics import Diagnostics
from battery_sim.fitting.inputs import LabTest, Skipped
from battery_sim.fitting.limits import limited
from battery_sim.fitting.regressors import STRETCH
from battery_sim.fitting.solver import Solution
from battery_sim.fitting.solver_rows import LONGEST_ROW_S
from battery_sim.fitting.thermal import fit_thermal
from battery_sim.models.ecm.cell import Circuit
from battery_sim.models.ecm.circuit import QUANTITIES

SUPPORT_S = 3.0
"""Seconds of data near a breakpoint that count as support."""


def describe_fit(
    solution: Solution,
    tests: list[LabTest],
    alignment: Alignment,
    skipped: Skipped,
    limits: tuple[float, float] | None,
    name: str,
    age: str,
) -> tuple[Circuit, Diagnostics]:
    layout, own = solution.layout, solution.unknowns[solution.layout.runs]
    days, ages = layout.campaign.days, layout.campaign.ages(own)
    chosen = chosen_ages(age, tests, days, ages, layout.temperatures)
    fitted = [
        (test, _on_cells_axis(predicted, test, layout.temperatures, chosen[:, 0]))
        for test, predicted in zip(tests, solution.predictions, strict=True)
    ]
    runs = [
        _fitted_run(*pair, source)
        for pair, source in zip(fitted, alignment.start_sources, strict=True)
    ]
    heats = [test.record.current * (ocv - voltage) for test, (voltage, ocv, _, _) in fitted]
    thermal = fit_thermal([test.record for test in tests], heats)
    covered = min(float(run.soc.min()) for run in runs), max(float(run.soc.max()) for run in runs)
    packed = at_ages(layout.tables(solution.unknowns), chosen)
    ocv = np.maximum.accumulate(packed.ocv, axis=0).round(6)
    shares = (1 + ages[:, 0] * np.isfinite(days)) / (1 + own[:, STRETCH])
    remarks = _remarks(tests, runs, alignment, covered, shares)
    remarks += _counter_remarks(tests, shares)
    remarks += age_remarks(age, days, ages, chosen)
    remarks.append(
        f"Thermal constants: {thermal.heat_capacity:.3g} J/K and {thermal.thermal_resistance:.3g} "
        "K/W, as the cell was mounted in the test."
        if thermal
        else "No thermal constants: the tests show no warming under load."
    )
    limits, ocv, said = limited(runs, layout.ocv_soc, ocv, covered, limits)
    remarks += said
    discharge, charge = (
        {
            key: _rounded(np.exp(side[..., QUANTITIES.index(key)]))
            for key in sorted(layout.form.tables(), key=QUANTITIES.index)
        }
        for side in packed.logs
    )
    temperatures = np.concatenate([t.record.temperature[t.record.loaded] for t in tests])
    keys = ("name", "kind", "ambient", "start_soc", "start_soc_source", "rmse_mv")
    cell = Circuit(
        name=name,
        capacity_ah=float(_rounded(alignment.capacity_ah)),
        soc=layout.soc,
        temperatures=layout.temperatures,
        ocv_soc=layout.ocv_soc,
        ocv=ocv,
        tables=discharge,
        charge_tables={
            key: table for key, table in charge.items() if (table != discharge[key]).any()
        },
        voltage_limits=limits,
        hysteresis_rate=float(_rounded(packed.hysteresis_rate)),
        heat_capacity=float(_rounded(thermal.heat_capacity)) if thermal else None,
        thermal_resistance=float(_rounded(thermal.thermal_resistance)) if thermal else None,
        measured_temperatures=tuple(np.quantile(temperatures, [0.01, 0.99]).round(1)),
        measured_soc=(round(covered[0], 3), round(covered[1], 3)),
        notes={
            "remarks": remarks,
            "tests": [
                {key: run.attrs[key] for key in keys}
                | _age_notes(day, each, ages[np.argmin(np.nan_to_num(days, nan=np.inf))])
                for run, day, each in zip(runs, days, ages, strict=True)
            ],
            "skipped": [{"file": Path(file).name, "reason": reason} for file, reason in skipped],
        },
    )
    deviation = np.sqrt(np.diag(solution.covariance()))
    uncertainty = {
        key: deviation[layout.columns[0, ..., QUANTITIES.index(key), 0]] for key in discharge
    }
    pulses = [
        test.pulses.assign(soc=soc[test.pulses["first"] - 1]) for test, (_, _, soc, _) in fitted
    ]
    return cell, Diagnostics(
        runs=runs,
        skipped=skipped,
        pulses=pd.concat(pulses, ignore_index=True).drop(columns=["first", "last"]),
        uncertainty={"ocv": deviation[layout.ocv], **uncertainty},
        supported=_support(fitted, layout.temperatures, layout.soc, under_load=True),
        ocv_supported=_support(fitted, layout.temperatures, layout.ocv_soc, under_load=False),
        remarks=remarks,
    )


def _on_cells_axis(
    predicted: np.ndarray, test: LabTest, temperatures: np.ndarray, fades: np.ndarray
) -> np.ndarray:
    """The solver's SOC is of the cell at its mean age, and the finished cell has `fades`."""
    fade = np.interp(test.record.ambient, temperatures, fades)
    return np.vstack([predicted[:2], 1 - (1 - predicted[2:]) / (1 + fade)])


def _age_notes(day: float, age: np.ndarray, first: np.ndarray) -> dict[str, float]:
    """A dated test's day, with the cell's capacity and resistance then, over those at the first."""
    shares = {"capacity": (1 + first[0]) / (1 + age[0]), "resistance": np.exp(age[1] - first[1])}
    return {k: round(float(v), 4) for k, v in ({"day": day} | shares).items() if np.isfinite(day)}


def _counter_remarks(tests: list[LabTest], shares: np.ndarray) -> list[str]:
    worst = int(np.abs(shares - 1).argmax())
    if abs(shares[worst] - 1) < NOTABLE:
        return []
    return [
        f"The tests disagree on the capacity, by up to {shares[worst] - 1:+.1%} in "
        f"{tests[worst].record.name}. The fit allows for that in each test's RMSE; `validate` "
        "does not, and so finds more error near empty."
    ]


def _rounded(values: ArrayLike) -> np.ndarray:
    """To six significant digits, so that a cell's file is readable and holds it exactly."""
    return np.vectorize(lambda value: float(f"{value:.6g}"))(values)


def _fitted_run(test: LabTest, predicted: np.ndarray, start_source: str) -> xr.Dataset:
    record, (voltage, _, soc, _) = test.record, predicted
    error = np.average(
        (voltage - record.voltage) ** 2, weights=record.dt.clip(max=LONGEST_ROW_S) * record.measured
    )
    return make_run(
        record.time,
        {
            "current": record.current,
            "voltage": np.where(record.measured, record.voltage, np.nan),
            "temperature": record.temperature,
            "voltage_fitted": voltage,
            "soc": soc,
        },
        name=record.name,
        kind=test.kind,
        ambient=round(record.ambient, 1),
        rmse_mv=round(1000 * float(np.sqrt(error)), 2),
        start_soc=round(float(soc[0]), 4),
        start_soc_source=start_source,
    )


def _remarks(
    tests: list[LabTest],
    runs: list[xr.Dataset],
    alignment: Alignment,
    covered: tuple[float, float],
    shares: np.ndarray,
) -> list[str]:
    """`shares` is the charge that each test counted, over what the cell held at that date."""
    source = alignment.capacity_source
    origin = "as given" if source == "given" else f"from {source}"
    remarks = [f"Capacity: {alignment.capacity_ah:.4g} Ah, {origin}."]
    if not alignment.is_stated:
        full = float(np.interp(1, alignment.ocv_soc, alignment.ocv))
        remarks.append(f"SOC 1 is the fullest state in the tests, near {full:.2f} V at rest.")
    doubts = []
    if covered[0] > 0.2 or covered[1] < 0.9:
        doubts.append(
            f"The tests cover SOC {covered[0]:.2f} to {covered[1]:.2f}. Outside that, resistances "
            "are held, and the OCV runs on straight and then bends to the voltage limits."
        )
    typical = float(np.median([run.attrs["rmse_mv"] for run in runs]))
    for test, run, share in zip(tests, runs, shares, strict=True):
        record = test.record
        if record.spikes:
            remarks.append(f"{record.name}: left out {record.spikes:,} spikes in the voltage.")
        if record.rows_astray:
            remarks.append(
                f"{record.name}: left out {record.rows_astray:,} rows of the second log that "
                "follow a gap after the first one's end."
            )
        if record.unlogged_ah > 0.01 * alignment.capacity_ah:
            remarks.append(
                f"{record.name}: {record.unlogged_ah:.3g} Ah flowed in logging gaps, and was taken "
                "to flow in the first third of each. Add those logs, if you have them."
            )
        if abs(share - 1) > 0.08:
            doubts.append(
                f"{record.name} shows {share:.0%} of the capacity of the pulse tests, as a cell of "
                "another age would. Consider leaving it out."
            )
        large = 0.015 * 1000 * float(alignment.ocv.mean())
        if run.attrs["rmse_mv"] > large and (run.attrs["rmse_mv"] > 4 * typical or len(runs) < 3):
            doubts.append(
                f"The circuit misses {record.name} by {run.attrs['rmse_mv']:.0f} mV RMSE. Check "
                "that it is of the same cell, at the same age, and its temperature."
            )
    for doubt in doubts:
        warn(doubt)
    return remarks + doubts


def _support(
    fitted: list[tuple[LabTest, np.ndarray]],
    temperatures: np.ndarray,
    soc: np.ndarray,
    under_load: bool,
) -> np.ndarray:
    seconds = np.zeros((soc.size, temperatures.size))
    for test, predicted in fitted:
        record = test.record
        counted = record.measured & (record.loaded | (not under_load)) & (record.dt > 0)
        nearest = [
            np.round(np.interp(values[counted], grid, np.arange(grid.size))).astype(int)
            for values, grid in ((predicted[3], soc), (record.temperature, temperatures))
        ]
        np.add.at(seconds, tuple(nearest), record.dt[counted])
    return seconds >= SUPPORT_S
