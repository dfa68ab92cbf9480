"""How far CompensateErrors cuts the output error of random circuits on a pair.

python -m tests.benchmarks.compensation
"""

import numpy as np

from qiskit_gst import CompensateErrors
from tests.assessment.planted import phased_cz, pulse
from tests.experiment.test_compensation import gain, measured, on_pair, random_circuit

if __name__ == "__main__":
    circuits = [random_circuit(2, seed) for seed in range(20)]
    for seed in range(4):
        rng = np.random.default_rng(seed)
        *angles, phases = rng.uniform(0.02, 0.05, (3, 2)) * rng.choice([-1, 1], (3, 2))
        sx, cz = [pulse(np.pi / 2, *pair) for pair in angles], phased_cz(0, *phases)
        compensate = CompensateErrors(measured("ibm-cz", on_pair(*sx, cz=cz), 32))
        real = {("sx", 0): sx[0], ("sx", 1): sx[1], ("cz", 0, 1): cz}
        print(f"Device {seed}: the error falls {gain(compensate, circuits, real):.0f}-fold")
