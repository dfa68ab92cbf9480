"""How often the 95% intervals of crosstalk tomography hold the truth, on five simulated qubits.

python -m tests.benchmarks.crosstalk_coverage [SCENARIO ...] [--devices 2] [--runs 25]
"""

import argparse
import time
from itertools import product

import numpy as np
from qiskit import QuantumCircuit

from tests.crosstalk.planted import (
    TEE,
    Described,
    Planted,
    programme_for,
    random_physics,
    twirled_fidelities,
)

SCENARIOS = {
    "clean": ("cz", {}),
    "rough": ("cz", {"rough": True, "jitter": 10e3}),
    "ecr": ("ecr", {"rough": True, "jitter": 10e3}),
    "steady-ecr": ("ecr", {"echoed": False, "shaped": False}),
    "cx": ("cx", {"rough": True}),
    "none": ("cz", {"crosstalk": 0.0, "rough": True}),
}


def study(name, devices, runs):
    gate, options = SCENARIOS[name]
    programme, start = programme_for(Described(TEE, gate)), time.process_time()
    gates, layer = [(gate, (0, 1)), (gate, (3, 4)), ("sx", (2,))], QuantumCircuit(5)
    for instruction, qubits in gates:
        getattr(layer, instruction)(*qubits)
    paulis = ["".join(p) for p in product("IXYZ", repeat=5) if p.count("I") in (3, 4)]
    errors, rejected, with_findings = {}, 0, 0
    for device in range(devices):
        physics = random_physics(programme.chip, np.random.default_rng(device), **options)
        planted = Planted(programme, physics)
        exact = twirled_fidelities(physics, programme.chip, gates, paulis)
        for run in range(runs):
            estimate = planted.estimate([device, run])
            for kind, rows in planted.errors(estimate).items():
                errors.setdefault(kind, []).extend(rows)
            found = estimate.pauli_fidelities(layer, paulis)
            errors.setdefault("layer fidelity", []).extend(
                found.to_numpy() - np.c_[exact, 0 * exact]
            )
            rejected += estimate.goodness_of_fit.rejected
            with_findings += not estimate.findings.empty
    print(
        f"\n{name}: of {devices * runs} runs, {rejected} rejected and {with_findings} with findings"
        f" ({time.process_time() - start:.0f} s)\n\n"
        "| Quantity | Intervals | Covered | Mean z | RMS z | Median bar | Largest bar |\n"
        + "|---" * 7
        + "|"
    )
    for kind, rows in errors.items():
        error, bar = np.transpose(rows)
        z = error / bar
        print(
            f"| {kind} | {len(z)} | {np.mean(np.abs(z) < 1.96):.1%} | {np.nanmean(z):.2f} | "
            f"{np.nanmean(z**2) ** 0.5:.2f} | {np.nanmedian(bar):.2g} | {bar.max():.2g} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    parser.add_argument("--devices", type=int, default=2)
    parser.add_argument("--runs", type=int, default=25)
    arguments = parser.parse_args()
    for scenario in arguments.scenarios:
        study(scenario, arguments.devices, arguments.runs)
