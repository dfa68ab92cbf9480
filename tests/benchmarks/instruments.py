"""Mid-circuit measurement: the fit against pyGSTi's, and the coverage of its error bars.

python -m tests.benchmarks.instruments [speed] [coverage] [pair]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from qiskit.circuit import Measure
from qiskit.circuit import library as lib
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error

from qiskit_gst import Design, GateSet, fit, read_dataset
from tests import instruments as made
from tests.benchmarks.common import machine, reference_folder
from tests.gate_sets import RZ


def least_time(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return result, min(times)


def speed():
    import pygsti
    from pygsti.modelmembers.instruments import Instrument
    from pygsti.modelpacks import smq1Q_XYI

    path = reference_folder() / "simulated" / "mid-circuit-1q.txt"
    counts, model = pygsti.io.read_dataset(str(path), verbosity=0), smq1Q_XYI.target_model()
    effects = {f"p{k}": effect.to_dense() for k, effect in model.povms["Mdefault"].items()}
    model.instruments["Iz", 0] = Instrument({k: np.outer(e, e) for k, e in effects.items()})
    model.set_all_parameterizations("full TP")
    options = {"gauge_opt_params": False, "verbosity": 0, "disable_checkpointing": True}
    results, theirs = least_time(
        lambda: pygsti.run_long_sequence_gst_base(counts, model, [list(counts)], **options), 2
    )
    fitted = next(iter(results.estimates.values())).models["final iteration estimate"]
    print(f"pyGSTi TP: {theirs:.2f} s, 2ΔlogL {pygsti.tools.two_delta_logl(fitted, counts):.2f}")
    dataset = read_dataset(path)
    for name in ("TP", "CPTP"):
        estimate, ours = least_time(lambda: fit(dataset, model=name), 3)  # noqa: B023
        print(f"{name}: {ours:.3f} s ({theirs / ours:.0f}x), 2ΔlogL {estimate.two_delta_logl:.2f}")


def show(title, truth, target, circuits, runs, models=("TP", "CPTP"), **options):
    columns = {}
    for model in models:
        scores = made.scores(truth, target, circuits, range(runs), model=model, **options)
        columns[f"{model} covered"] = (scores.abs() < 1.96).mean()
        columns[f"{model} rms"] = np.sqrt((scores**2).mean())
    print(f"{title}, {runs} runs", pd.DataFrame(columns).round(2).to_string(), sep="\n", flush=True)


def coverage(runs=100):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(amplitude_damping_error(0.05), ["measure"])
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-3, 1), ["sx", "x"])
    noise.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.04, 0.96]]))
    gates = {"sx": lib.SXGate(), "x": lib.XGate(), "rz": RZ, "measure": Measure()}
    truth, target = GateSet.from_noise_model(noise, gates, [0]), GateSet.ideal(gates)
    design = Design.create(target, max_depth=32, fixed_gates=["rz"], seed=0)
    show("Aer's gate set", truth, target, design, runs, fixed_gates=["rz"])
    truth, target = made.qubit_truth(reset=True), made.qubit_target(reset=True)
    show("Measure and reset", truth, target, made.qubit_circuits(reset=True), runs)


def pair():
    target = made.pair_target()
    truth = made.with_instruments(target, {"m": made.kicked_measure(0, 0.05, 0.02, 0.01)})
    show("A pair", truth, target, made.pair_circuits(), 10)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine())
    for part in sys.argv[1:] or ("speed", "coverage", "pair"):
        {"speed": speed, "coverage": coverage, "pair": pair}[part]()
