"""Devices that are not Markovian, played gate by gate with no use of the package's simulator."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from qiskit.quantum_info import PTM, Kraus, Operator, Pauli, SuperOp, pauli_basis
from scipy.linalg import expm

from qiskit_gst import Dataset, Design, TimedDataset
from tests.gate_sets import default_depth, target_and_fixed, with_errors


def turning(label):
    """The generator of a rotation about a Pauli, as a transfer matrix."""
    pauli = Pauli(label).to_matrix()
    one = np.eye(len(pauli))
    return PTM(SuperOp(-0.5j * (np.kron(one, pauli) - np.kron(pauli.T, one)))).data.real


def shrinking(width):
    """The generator that adds one unit of average infidelity, by depolarisation."""
    d = round(width**0.5)
    return -d / (d - 1) * np.diag(np.arange(width) > 0)


@cache
def _design(name):
    target, fixed = target_and_fixed(name)
    return Design.create(target, max_depth=default_depth(target), fixed_gates=fixed)


@dataclass
class Bench:
    """A device with an average infidelity near 2e-4 on a qubit, and its default design."""

    name: str = "ibm"
    seed: int = 0
    shots: int = 1000
    rotation: float = 1e-3

    def __post_init__(self):
        self.target, self.fixed = target_and_fixed(self.name)
        self.sequences = _design(self.name).sequences
        rate = 4e-4 if self.target.dimension == 2 else 2e-3
        self.truth = with_errors(
            self.target, self.fixed, depolarization=rate, rotation=self.rotation, seed=self.seed
        )
        self.rng = np.random.default_rng(1000 + self.seed)
        self.names = list(self.target.gates)
        self.gates = np.array([self.truth.gates[name] for name in self.names])
        self.state = self.truth.preparations["rho"]
        self.outcomes = list(self.truth.measurements["M"])
        self.effects = np.array(list(self.truth.measurements["M"].values()))

    def turned(self, generators, values):
        """The gates, with a leading axis for each value of a setting."""
        gates = np.array([self.gates] * len(values))
        for name, generator in generators.items():
            k = self.names.index(name)
            gates[:, k] = expm(np.multiply.outer(values, generator)) @ gates[:, k]
        return gates

    def static(self, gates):
        """Probabilities when circuit c plays gates[..., c, :], or all play gates[..., 0, :]."""
        rows = []
        for c, s in enumerate(self.sequences):
            own = gates[..., c % gates.shape[-4], :, :, :]

            def product(word, own=own):
                total = np.eye(own.shape[-1])
                for name in word:
                    total = own[..., self.names.index(name), :, :] @ total
                return total + 0 * own[..., 0, :, :]

            middle = np.linalg.matrix_power(product(s.germ), s.power)
            whole = product(s.meas_fiducial) @ middle @ product(s.prep_fiducial)
            rows.append(whole @ self.state @ self.effects.T)
        return np.stack(rows, axis=-2)

    def draw(self, probabilities, shots=None):
        clipped = probabilities.clip(0)
        return self.rng.multinomial(shots or self.shots, clipped / clipped.sum(-1, keepdims=True))

    def dataset(self, probabilities):
        rows = (dict(zip(self.outcomes, row, strict=True)) for row in self.draw(probabilities))
        return Dataset(zip(self.sequences, rows, strict=True))

    def clean(self):
        return self.dataset(self.static(self.gates[None]))

    def scatter(self, generators, rms, shape="normal"):
        """Each circuit has its own value of a setting. A "ramp" is a drift, in shuffled order."""
        count = len(self.sequences)
        ramp = self.rng.permutation(np.linspace(-(3**0.5), 3**0.5, count))
        values = rms * (ramp if shape == "ramp" else self.rng.normal(size=count))
        return self.dataset(self.static(self.turned(generators, values)))

    def readout_scatter(self, rms):
        """Each circuit has its own chance that qubit 0 reads 0 for 1."""
        p = self.static(self.gates[None])
        moved = p[:, 1::2] * (3 * rms + rms * self.rng.normal(size=(len(p), 1)))
        p[:, 1::2] -= moved
        p[:, ::2] += moved
        return self.dataset(p)

    def slow_noise(self, generators, rms, shape="normal"):
        """Each shot has its own value of a setting."""
        values, weights = np.polynomial.hermite_e.hermegauss(15)
        if shape == "telegraph":
            values, weights = np.array([-1.0, 1.0]), np.ones(2)
        p = self.static(self.turned(generators, rms * values)[:, None])
        return self.dataset(np.tensordot(weights / weights.sum(), p, 1))

    def heating(self, generators, value):
        """A setting is `value(n)` once a circuit has played n gates that are not fixed."""
        longest = max(map(len, self.sequences))
        gates = self.turned(generators, value(np.arange(longest + 1.0)))
        letters = np.full((len(self.sequences), longest), -1)
        for row, sequence in zip(letters, self.sequences, strict=True):
            row[: len(sequence)] = [self.names.index(name) for name in sequence]
        ticks = np.array([name not in self.fixed for name in self.names], dtype=int)
        states, clocks = np.tile(self.state, (len(letters), 1)), np.zeros(len(letters), dtype=int)
        for column in letters.T:
            live = column >= 0
            states[live] = (gates[clocks[live], column[live]] @ states[live, :, None])[:, :, 0]
            clocks[live] += ticks[column[live]]
        return self.dataset(states @ self.effects.T)

    def leakage(self, gates, rate, seepage=5e-4):
        """After some gates, the highest state leaks to one more level, which reads like it."""
        d, width = self.target.dimension, len(self.state)
        top = np.diag(np.arange(d) == d - 1).astype(float)
        paulis = pauli_basis(self.target.num_qubits).to_matrix(array=True)
        vector = np.einsum("kab,ba->k", paulis, top).real / d**0.5
        staying = PTM(Kraus(Operator(np.eye(d) - (1 - (1 - d * rate) ** 0.5) * top))).data.real
        step = np.block([[staying, seepage * vector[:, None]], [d * rate * vector, 1 - seepage]])
        larger = np.array([np.eye(width + 1)] * len(self.names))
        larger[:, :width, :width] = self.gates
        for name in gates:
            larger[self.names.index(name)] = step @ larger[self.names.index(name)]
        self.state = np.append(self.state, 0)
        self.effects = np.column_stack([self.effects, self.effects @ vector])
        return self.dataset(self.static(larger[None]))

    def outliers(self, count, shift=0.3):
        """A few circuits have part of their likeliest outcome moved to their rarest."""
        p = self.static(self.gates[None])
        self.wrong = self.rng.choice(len(p), count, replace=False)
        for c in self.wrong:
            high, low = p[c].argmax(), p[c].argmin()
            p[c, [high, low]] += min(shift, 0.8 * p[c, high]) * np.array([-1, 1])
        return self.dataset(p)

    def passes(self, generators, values, shots=50):
        """Every circuit is played once in each pass, a minute apart, at that pass's value."""
        counts = self.draw(self.static(self.turned(generators, values)[:, None]), shots)
        return TimedDataset(
            (sequence, 60.0 * k, dict(zip(self.outcomes, row, strict=True)))
            for k, rows in enumerate(counts.tolist())
            for sequence, row in zip(self.sequences, rows, strict=True)
        )

    def in_turn(self, generators, value, shuffled=True):
        """One circuit is played after another, at `value(t)` for t from 0 to 1."""
        times = np.linspace(0, 1, len(self.sequences))
        times = self.rng.permutation(times) if shuffled else times
        counts = self.draw(self.static(self.turned(generators, value(times)))).tolist()
        rows = (dict(zip(self.outcomes, row, strict=True)) for row in counts)
        return TimedDataset(zip(self.sequences, (1000 * times).tolist(), rows, strict=True))
