"""Plant crosstalk on part of a fake IBM device, and find it again."""

from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_gst import CrosstalkSimulator, CrosstalkTomography

backend = CrosstalkSimulator(
    FakeFez(),
    zz={(2, 3): 80e3},
    drive_crosstalk={(4, 3): 6e-3},
    spectator_phase={((2, 3), 16): -15e-3},
)
experiment = CrosstalkTomography([2, 3, 4, 16], backend, time_budget=60)
print(experiment.forecast())

data = experiment.run(seed_simulator=0).block_for_results()
estimate = data.artifacts("crosstalk_estimate").data
print(f"\n{estimate}")

layer = QuantumCircuit(17)
layer.cz(2, 3)
layer.sx(4)
noise = estimate.to_pauli_lindblad(layer)
print(f"\nCancelling the noise of this layer costs γ = {noise.inverse().gamma():.4f}.")
