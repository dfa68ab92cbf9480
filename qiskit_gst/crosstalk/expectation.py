"""The error bars that a design should give, before it is run."""

import numpy as np
import pandas as pd
from qiskit.transpiler import Target

from qiskit_gst.core.basis import Array
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.crosstalk import device_tables as tables
from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.chip import Region
from qiskit_gst.crosstalk.device_model import GOOD, DeviceModel, RegionFit
from qiskit_gst.crosstalk.joining import joined
from qiskit_gst.crosstalk.pair_design import typical_parameters, whitened
from qiskit_gst.crosstalk.pair_fit import PairFit
from qiskit_gst.crosstalk.pair_forward import PairTable
from qiskit_gst.crosstalk.pair_model import PairTiming
from qiskit_gst.crosstalk.programme import Programme
from qiskit_gst.crosstalk.pulses import pulse_forms
from qiskit_gst.crosstalk.reported import coherence, reported_error, residual_infidelity
from qiskit_gst.crosstalk.rounds import entangler_layer
from qiskit_gst.crosstalk.spectators import echoes, spectator_phase


def _parameters(target: Target, region: Region, timing: PairTiming) -> Array:
    """Return a pair's parameters as the backend reports them, with no coherent error."""
    theta = typical_parameters(timing)
    for wire, qubit in enumerate(region.qubits):
        own, (t1, t2) = theta[wire * pm.PER_QUBIT :], coherence(target, qubit)
        own[[pm.RELAXATION, pm.DEPHASING]] = 1e-6 / t1, 1e-6 * (1 / t2 - 0.5 / t1) / 2
        own[pm.SX_FLIPS] = residual_infidelity(target, "sx", (qubit,)) / 3
        own[[pm.P1_GIVEN_0, pm.P0_GIVEN_1]] = reported_error(target, "measure", (qubit,))
    if region.gate:
        theta[pm.GATE_FLIPS] = residual_infidelity(target, region.gate, region.qubits) / 15
    return theta


def _expected_fits(programme: Programme, target: Target, shots: int) -> dict[int, RegionFit]:
    chip, timings, fits, priors = programme.chip, programme.rounds.timings(programme.chip), {}, {}
    for number, group in enumerate(programme.rounds.pairs):
        table = PairTable(programme.pair_circuits(number))
        for k in (k for k in group if len(chip.regions[k].qubits) == 2):
            model = pm.pair_model(timings[k], pulse_forms(timings[k].gate)[0])
            theta, near = (
                _parameters(target, chip.regions[k], timings[k]),
                chip.around(chip.regions[k].qubits),
            )
            kept = np.prod([1 - reported_error(target, "measure", (qubit,)) for qubit in near])
            rows = whitened(model, table, theta, max(shots * kept, 1)).reshape(-1, len(theta))
            fits[k] = PairFit(model.form, theta, rows.T @ rows, 0 * theta, 1.0, 1.0, 1.0)
            priors[k] = model.prior(theta)
    found = joined({k: chip.regions[k].qubits for k in fits}, fits, priors)
    return {
        k: RegionFit(
            GOOD, "", (1, 1, 1), fit.form, (0, 1), fit.theta, np.linalg.cholesky(covariance)
        )
        for k, (fit, covariance) in found.items()
    }


def _spectator_bars(programme: Programme, target: Target, shots: int) -> list[float]:
    chip, bars = programme.chip, []
    for group in programme.rounds.spectators:
        circuits = list(echoes(chip, group, programme.depth))
        layer = entangler_layer(chip, [k for k, _ in group]) * chip.tick
        for _, qubit in group:
            error, t2 = reported_error(target, "measure", (qubit,)), coherence(target, qubit)[1]
            counts = {}
            for echo in circuits:
                z = (1 - 2 * error) * np.exp(-2 * echo.gates * layer / t2) * (1j**echo.turns).real
                counts[echo] = shots * np.array([1 + z, 1 - z]) / 2
            bars.append(spectator_phase(counts, np.array([error, 1 - error]), None)[1])
    return bars


@one_blas_thread()
def expected_error_bars(programme: Programme, target: Target, shots: int) -> pd.DataFrame:
    """Return ``CrosstalkTomography.forecast``."""
    chip, fits = programme.chip, _expected_fits(programme, target, shots)
    everyone = tuple(fits.get(k, RegionFit("")) for k in range(len(chip.regions)))
    model = DeviceModel(chip, programme.rounds, everyone, {})
    drive, metrics = tables.drive_table(model), tables.metrics_table(model)
    bars = {
        "zz_hz": tables.zz_table(model)["hz_std"],
        **{f"drive_crosstalk_{axis}": drive[f"{axis}_std"] for axis in "xyz"},
        "spectator_phase": pd.Series(_spectator_bars(programme, target, shots), dtype=float),
    }
    for gate, own in metrics["stochastic_infidelity_std"].groupby("gate", sort=False):
        bars[f"stochastic_infidelity_{gate}"] = own
    rows = {name: (own.median(), own.max()) for name, own in bars.items() if own.count()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["median_std", "worst_std"])
    return table.rename_axis("quantity")
