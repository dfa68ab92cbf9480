"""A simulator of leaky transmons from Kraus operators, which shares no code with the package."""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from scipy.linalg import block_diag, expm

from qiskit_gst import Dataset

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def turn(axis, angle):
    return expm(-0.5j * angle * axis)


ONE_QUBIT = {
    "sx": turn(X, np.pi / 2),
    "x": turn(X, np.pi),
    "rz": turn(Z, np.pi / 2),
    "id": np.eye(2),
    "y": turn(Y, np.pi / 2),
}


def ket_bra(to, start, size=3):
    matrix = np.zeros((size, size))
    matrix[to, start] = 1
    return matrix


def channel(*kraus):
    return sum(np.kron(k, k.conj()) for k in kraus)


def jumps(*operators):
    """The Kraus operators of these jumps, and that of none."""
    values, vectors = np.linalg.eigh(sum(j.conj().T @ j for j in operators))
    return [vectors * np.sqrt(1 - values) @ vectors.conj().T, *operators]


def on_three(unitary, phase=0.0):
    return block_diag(unitary, np.exp(1j * phase))


def decoherence(error):
    """Depolarisation and relaxation of the qubit, with about this process infidelity."""
    flips = [np.sqrt(error / 6) * block_diag(p, 0) for p in (X, Y, Z)]
    return jumps(*flips, np.sqrt(error) * ket_bra(0, 1))


def leak(leakage, seepage):
    return jumps(np.sqrt(2 * leakage) * ket_bra(2, 1), np.sqrt(seepage) * ket_bra(1, 2))


def confusion(outcomes, leaked=None):
    """P(digit | level), with 1% and 2% of errors on the qubit."""
    if outcomes == 2:
        return np.array([[0.99, 0.01], [0.02, 0.98], leaked or [0, 1]]).T
    return np.array([[0.99, 0.009, 0.001], [0.02, 0.977, 0.003], leaked or [0, 0, 1]]).T


@dataclass
class Device:
    """Superoperators on the rows of a density matrix, their ideal unitaries, and the readout."""

    gates: dict
    ideal: dict
    readout: np.ndarray
    qubits: int = 1
    before: np.ndarray | None = None
    after: np.ndarray | None = None

    def probabilities(self, sequence):
        size = 3**self.qubits
        state = ket_bra(0, 0, size).ravel().astype(complex)
        state = state if self.before is None else self.before @ state
        for name in sequence.prep_fiducial:
            state = self.gates[name] @ state
        state = self._power(sequence.germ, sequence.power) @ state
        for name in sequence.meas_fiducial:
            state = self.gates[name] @ state
        state = state if self.after is None else self.after @ state
        populations = state.reshape(size, size).diagonal().real
        return reduce(np.kron, [self.readout] * self.qubits) @ populations

    def _power(self, germ, power):
        known = vars(self).setdefault("_powers", {})
        if (germ, power) not in known:
            once = reduce(lambda m, name: self.gates[name] @ m, germ, np.eye(9**self.qubits))
            known[germ, power] = np.linalg.matrix_power(once, power)
        return known[germ, power]

    @property
    def labels(self):
        return list(map("".join, product("012"[: len(self.readout)], repeat=self.qubits)))

    def run(self, sequences, shots=1000, seed=0):
        rng = np.random.default_rng(seed)
        rows = (rng.multinomial(shots, self.probabilities(s).clip(0)).tolist() for s in sequences)
        return Dataset({s: dict(zip(self.labels, r)) for s, r in zip(sequences, rows)})  # noqa: B905

    def two_delta_logl(self, dataset):
        total = 0.0
        for sequence, counts in dataset.items():
            seen = np.array([counts.get(label, 0) for label in self.labels])
            expected = seen.sum() * self.probabilities(sequence)
            total += 2 * np.sum(seen[seen > 0] * np.log(seen[seen > 0] / expected[seen > 0]))
        return total

    def _output(self, name, operator):
        return (self.gates[name] @ operator.ravel()).reshape(operator.shape)

    def leakage(self, name, qubit=None):
        inside = reduce(np.kron, [np.diag([1.0, 1, 0])] * self.qubits)
        populations = self._output(name, inside / 2**self.qubits).diagonal().real
        if qubit is None:
            return 1 - populations @ inside.diagonal()
        return populations.reshape(3, 3).sum(axis=qubit)[2]

    def infidelity(self, name):
        """The average gate infidelity, by Wood and Gambetta's formula."""
        d, inside = 2**self.qubits, reduce(np.kron, [np.eye(3, 2)] * self.qubits)
        wanted = inside @ self.ideal[name]
        fidelity = (
            sum(
                wanted[:, j].conj()
                @ self._output(name, np.outer(inside[:, j], inside[:, k]))
                @ wanted[:, k]
                for j in range(d)
                for k in range(d)
            ).real
            / d**2
        )
        return 1 - (d * fidelity + 1 - self.leakage(name)) / (d + 1)


def transmon(
    leakage, seepage=5e-4, outcomes=2, *, names=("sx", "x", "rz", "id"), leaked=None, error=3e-4
):
    """Pulses leak from level 1 and are a little miscalibrated. The idle only seeps; rz is exact."""
    gates = {}
    for k, name in enumerate(names):
        gates[name] = channel(on_three(ONE_QUBIT[name]))
        if name != "rz":
            wrong = on_three(turn(X, 2e-3 * (k + 1)) @ turn(Z, -3e-3))
            noise = channel(*leak(leakage * (name != "id"), seepage)) @ channel(*decoherence(error))
            gates[name] = noise @ channel(wrong) @ gates[name]
    return Device(gates, {name: ONE_QUBIT[name] for name in names}, confusion(outcomes, leaked))


def coherent_transmon(seed, outcomes, names=("sx", "x", "rz", "id"), coupling=0.04, phases=None):
    """Each pulse also turns level 1 towards 2, and every gate gives level 2 a random phase."""
    rng, gates = np.random.default_rng(seed), {}
    for name in names:
        phase = rng.uniform(-np.pi, np.pi) if phases is None else phases
        gates[name] = channel(on_three(ONE_QUBIT[name], phase))
        if name != "rz":
            mixing = coupling * (name != "id") * np.exp(2j * np.pi * rng.uniform()) * ket_bra(2, 1)
            wrong = on_three(turn(X, rng.normal(0, 5e-3)) @ turn(Z, rng.normal(0, 5e-3)))
            noise = channel(*leak(0, 5e-4)) @ channel(*decoherence(3e-4))
            unitary = expm(-1j * (mixing + mixing.conj().T)) @ wrong
            gates[name] = noise @ channel(unitary) @ gates[name]
    return Device(gates, {name: ONE_QUBIT[name] for name in names}, confusion(outcomes))


def transmon_pair(leakage, qubit, outcomes, names=("sx", "rz")):
    """A pair whose cz takes 11 to the state with ``qubit`` in 2 and the other in 0, and back."""

    def on(q, operator):
        return (
            np.kron(operator, np.eye(len(operator)))
            if q
            else np.kron(np.eye(len(operator)), operator)
        )

    def both(kraus):
        return channel(*(on(0, k) for k in kraus)) @ channel(*(on(1, k) for k in kraus))

    gates, ideal = {}, {}
    for name, q in product(names, (0, 1)):
        ideal[f"{name}_{q}"] = on(q, ONE_QUBIT[name])
        gate = channel(on(q, on_three(ONE_QUBIT[name])))
        if name != "rz":
            wrong = channel(on(q, on_three(turn(X, 5e-3))))
            gate = both(leak(0, 5e-4)) @ both(decoherence(3e-4)) @ wrong @ gate
        gates[f"{name}_{q}"] = gate
    ideal["cz"] = np.diag([1, 1, 1, -1])
    phases = np.zeros(9)
    phases[4], phases[7 if qubit else 5] = np.pi + 0.01, 1.3
    exchange = np.sqrt(4 * leakage) * ket_bra(6 if qubit else 2, 4, 9)
    noise = channel(*jumps(exchange, exchange.T)) @ both(leak(0, 2e-3)) @ both(decoherence(1.5e-3))
    gates["cz"] = noise @ channel(np.diag(np.exp(1j * phases)))
    return Device(gates, ideal, confusion(outcomes), 2)
