"""The tables of a crosstalk estimate. What could not be fitted has its row, with NaN."""

from collections.abc import Sequence
from math import nan
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qiskit_gst.assessment.goodness import REJECTION_LEVEL, GoodnessOfFit
from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.chip import qubit_names
from qiskit_gst.crosstalk.dense_check import DenseRow
from qiskit_gst.crosstalk.device_model import DeviceModel, gate_error
from qiskit_gst.crosstalk.rate_table import HERTZ

# The chance that a device with no crosstalk has any finding.
FALSE_ALARM = 0.01
METRICS = ("stochastic_infidelity", "coherent_infidelity", "average_gate_infidelity")


def _table(rows: Sequence[Any], index: list[str], columns: Sequence[str]) -> pd.DataFrame:
    """Return rows that hold their index, and then each column's value and error bar."""
    names = [name + end for name in columns for end in ("", "_std")]
    return pd.DataFrame(rows, columns=[*index, *names]).set_index(index).astype(float)


def zz_table(model: DeviceModel) -> pd.DataFrame:
    """Return ``CrosstalkEstimate.zz``."""
    pairs = sorted(sorted(r.qubits) for r in model.chip.regions if len(r.qubits) == 2)
    rows = [(a, b, *HERTZ * np.array(model.zz[a].get(b, (nan, nan)))) for a, b in pairs]
    return _table(rows, ["lower", "higher"], ["hz"])


def drive_table(model: DeviceModel) -> pd.DataFrame:
    """Return ``CrosstalkEstimate.drive_crosstalk``."""
    rows = []
    for (qubits, _, _), fit in zip(model.chip.regions, model.fits, strict=True):
        for wire in (0, 1) if len(qubits) == 2 else ():
            cells = np.ravel([fit.value(k) if fit.whole else (nan, nan) for k in pm.DRIVE[wire]])
            rows.append((qubits[wire], qubits[1 - wire], *cells))
    return _table(rows, ["driven", "victim"], "xyz").sort_index()


def spectator_table(model: DeviceModel) -> pd.DataFrame:
    """Return ``CrosstalkEstimate.spectator_phase``."""
    rows = [(model.chip.regions[k].name, q, *own) for (k, q), own in model.spectators.items()]
    return _table(rows, ["coupler", "victim"], "z")


def metrics_table(model: DeviceModel) -> pd.DataFrame:
    """Return ``CrosstalkEstimate.metrics``."""
    rows, unknown = [], [nan] * 2 * len(METRICS)
    for qubit in sorted(model.chip.sx):
        cells = _infidelities(model, *model.homes[qubit]) if qubit in model.homes else unknown
        rows.append((qubit_names([qubit]), "sx", *cells))
    for k, region in enumerate(model.chip.regions):
        if region.gate:
            cells = _infidelities(model, k, None) if model.fits[k].whole else unknown
            rows.append((region.name, region.gate, *cells))
    return _table(rows, ["qubits", "gate"], METRICS)


def _infidelities(model: DeviceModel, k: int, wire: int | None) -> list[float]:
    fit, gate = model.fits[k], model.chip.regions[k].gate if wire is None else "sx"
    error = gate_error(
        model.pair(k).gates["e" if wire is None else "ab"[wire]], fit.theta, gate, wire
    )
    turns, flips = np.split(error.rates, 2)
    turn_root, flip_root = np.split(error.slopes @ fit.root[: pm.SIZE], 2)
    # Noise adds its variance to a sum of squares, and scatters it even where the truth is zero.
    noise, stochastic = np.sum(turn_root**2), flip_root.sum(axis=0)
    coherent, slope = np.maximum(turns @ turns - noise, 0), 2 * turns @ turn_root
    scatter = 2 * np.sum((turn_root @ turn_root.T) ** 2)
    d = 4 if wire is None else 2
    total = np.maximum(1 - np.trace(error.transfer) / d**2 - noise, 0) * d / (d + 1)
    total_std = np.sqrt(np.sum((slope + stochastic) ** 2) + scatter) * d / (d + 1)
    bars = np.linalg.norm(stochastic), np.sqrt(slope @ slope + scatter)
    cells = [flips.sum(), bars[0], coherent, bars[1], total, total_std]
    return [float(cell) if np.isfinite(turns).all() else nan for cell in cells]


def regions_table(model: DeviceModel) -> pd.DataFrame:
    """Return ``CrosstalkEstimate.regions``."""
    rows = []
    for region, fit in zip(model.chip.regions, model.fits, strict=True):
        chi2, dof, variance = fit.test
        n_sigma = (chi2 - dof) / np.sqrt(variance) if variance > 0 else nan
        rows.append((region.name, fit.status, chi2, dof, n_sigma, fit.p_value, fit.reason))
    columns = ["qubits", "status", "chi2", "dof", "n_sigma", "p_value", "reason"]
    return pd.DataFrame(rows, columns=columns).set_index("qubits")


def dense_table(rows: Sequence[DenseRow]) -> pd.DataFrame:
    """Return ``CrosstalkEstimate.dense_layers``."""
    columns = ["layer", "qubits", "predicted", "excess", "excess_std", "p_value"]
    named = [(row.layer, qubit_names(row.qubits), *row[2:]) for row in rows]
    table = pd.DataFrame(named, columns=columns).set_index(["layer", "qubits"])
    tests = max(table["p_value"].count(), 1)
    return table.assign(detected=table["p_value"] < REJECTION_LEVEL / 2 / tests)


def overall_test(regions: pd.DataFrame, dense: pd.DataFrame) -> GoodnessOfFit:
    """Return the test of the whole device: the worst of its parts, allowing for their number."""
    tested, layers = regions.dropna(subset="p_value"), dense["p_value"].dropna()
    if tested.empty:
        return GoodnessOfFit(nan, 0, nan, nan)
    worst = min(
        tested["p_value"].min() * len(regions), layers.min() * len(layers) if len(layers) else 1
    )
    chi2, dof = float(tested["chi2"].sum()), round(tested["dof"].sum())
    return GoodnessOfFit(
        chi2, dof, (chi2 - dof) / (2 * max(dof, 1)) ** 0.5, float(min(2 * worst, 1))
    )


def searched_table(model: DeviceModel) -> pd.DataFrame:
    """Return every crosstalk term that was measured, the most harmful first."""
    rows, chip = [], model.chip
    for k, (region, fit) in enumerate(zip(chip.regions, model.fits, strict=True)):
        if not fit.whole:
            continue
        (zz, std), timing = fit.value(pm.ZZ), model.timings[k]
        harm = (zz * timing.entangler_layer / 4) ** 2
        rows.append(
            (
                region.name,
                "zz",
                qubit_names([min(region.qubits)]),
                max(region.qubits),
                zz * HERTZ,
                std * HERTZ,
                harm,
            )
        )
        for wire, driven in enumerate(region.qubits):
            for axis, (value, std) in zip("xyz", map(fit.value, pm.DRIVE[wire]), strict=True):
                where = qubit_names([driven]), region.qubits[1 - wire]
                rows.append((region.name, f"drive_{axis}", *where, value, std, value**2 / 4))
    for (k, qubit), (value, std) in model.spectators.items():
        if np.isfinite(value):
            name = chip.regions[k].name
            rows.append((name, "spectator_z", name, qubit, value, std, value**2 / 4))
    columns = ["coupler", "kind", "source", "victim", "value", "std", "infidelity"]
    table = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(columns[-3:], float))
    return table.sort_values("infidelity", ascending=False, kind="stable", ignore_index=True)


def threshold(searched: int) -> float:
    """Return the error bars from zero at which one of so many terms is a finding."""
    return float(-ndtri(FALSE_ALARM / 2 / max(searched, 1)))
