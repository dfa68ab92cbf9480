"""The gate set: preparations, gates and measurements, described together."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from math import isqrt
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from qiskit.quantum_info import PTM, Choi, DensityMatrix, Operator, SuperOp
from scipy.linalg import expm

from qiskit_gst.core import basis, operations
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import Seed, fraction, listing, one_of, random_generator
from qiskit_gst.core.instruments import MAX_BRANCHES, is_reset, is_unitary, too_many_branches
from qiskit_gst.core.sequences import GateSequence, Word, as_sequence
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.exceptions import GSTError, public


@public
class GateSet(Serializable):
    """Preparations, gates and measurements, as read-only real arrays in one basis.

    The basis is the Paulis over sqrt(d) in Qiskit's order, or the normalised Gell-Mann matrices
    if d is not a power of two. :meth:`ideal` and :meth:`from_channels` take Qiskit's objects.

    Args:
        gates: A d² × d² transfer matrix for each gate name, or for an instrument (a gate that
            measures) ``{result: matrix}``.
        preparations: A vector for each preparation's name. Default: ``"rho"``, the ground state.
        measurements: ``{outcome: vector}`` for each measurement's name. Default: ``"M"``, the
            computational basis.
    """

    def __init__(
        self,
        gates: Mapping[str, Any],
        preparations: Mapping[str, Any] | None = None,
        measurements: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        some = next(iter(operations.named(gates, "gates").values()))
        first = np.shape(next(iter(some.values()), ()) if isinstance(some, Mapping) else some)
        d = isqrt(first[0]) if first else 0
        if d < 2 or first != (d * d, d * d):
            raise GSTError(f"A transfer matrix has shape (d², d²), not {first}.")
        self._dimension = d
        levels = basis.to_vector(np.array([np.diag(row) for row in np.eye(d)]))
        if preparations is None:
            preparations = {"rho": levels[0]}
        if measurements is None:
            form = f"0{self.num_qubits}b" if self.num_qubits else "d"
            measurements = {"M": {format(k, form): level for k, level in enumerate(levels)}}
        self._instruments = {
            name: operations.real_arrays(maps, f"the results of {name!r}", first)
            for name, maps in gates.items()
            if isinstance(maps, Mapping)
        }
        for name, maps in self._instruments.items():
            if any(result.split() != [result] for result in maps):
                raise GSTError(f"The results of {name!r} may hold no spaces: {listing(maps)}.")
        sums = {name: sum(b[k] for k in sorted(b)) for name, b in self._instruments.items()}
        self._gates = operations.real_arrays({**gates, **sums}, "gates", first)
        self._preparations = operations.real_arrays(preparations, "preparations", first[:1])
        self._measurements = {
            name: operations.real_arrays(effects, f"the effects of {name!r}", first[:1])
            for name, effects in operations.named(measurements, "measurements").items()
        }
        names = [*self._gates, *self._preparations, *self._measurements]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise GSTError(
                f"Gates, preparations and measurements need distinct names: {listing(twice)}."
            )

    @classmethod
    def ideal(
        cls,
        gates: Mapping[str, Any],
        *,
        preparations: Mapping[str, Any] | None = None,
        measurements: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> Self:
        """Build an error-free gate set.

        Args:
            gates: A Qiskit gate, ``QuantumCircuit``, ``Operator`` or unitary matrix for each name.
                It may be, or hold, a mid-circuit measurement or a reset. ``(instruction, ideal)``
                gives the ideal of an opaque gate, and ``{result: Kraus operator}`` any instrument.
            preparations: A state vector or density matrix for each name. Default: the ground state.
            measurements: ``{outcome: effect}`` for each name, where an effect is a matrix or a
                state vector to project on. Default: the computational basis.
        """
        items = operations.named(gates, "gates").items()
        transfers = {name: operations.gate_maps(name, gate) for name, gate in items}
        return cls(transfers, *operations.spam_vectors(preparations, measurements))

    @classmethod
    def from_channels(
        cls,
        gates: Mapping[str, Any],
        *,
        preparations: Mapping[str, Any] | None = None,
        measurements: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> Self:
        """Like :meth:`ideal`, but a gate or result may be any ``qiskit.quantum_info`` channel."""
        items = operations.named(gates, "gates").items()
        transfers = {name: operations.gate_maps(name, gate, noisy=True) for name, gate in items}
        return cls(transfers, *operations.spam_vectors(preparations, measurements))

    @classmethod
    def from_noise_model(
        cls, noise_model: Any, gates: Mapping[str, Any], physical_qubits: Sequence[int]
    ) -> "GateSet":
        """Return the exact gate set that Aer simulates under a ``NoiseModel``.

        The gates are played as ``GateSetTomography`` plays them on
        ``AerSimulator(noise_model=noise_model)``: translated if the model's basis lacks them and,
        if the model came from a backend, with a delay on the idle partner.

        Args:
            noise_model: Aer's ``NoiseModel``.
            gates: A Qiskit gate or ``QuantumCircuit`` for each name, such as ``experiment.gates``.
            physical_qubits: The qubits that the gates act on.
        """
        from qiskit_gst.devices.aer_noise import gate_set_from_noise_model  # Aer is slow to import.

        return gate_set_from_noise_model(noise_model, gates, physical_qubits)

    @property
    def gates(self) -> Mapping[str, Array]:
        """The transfer matrix of each gate. An instrument's is the sum over its results."""
        return _views(self._gates)

    @property
    def instruments(self) -> Mapping[str, Mapping[str, Array]]:
        """For each gate that measures, the transfer matrix of each of its results."""
        return MappingProxyType({k: _views(v) for k, v in self._instruments.items()})

    @property
    def preparations(self) -> Mapping[str, Array]:
        """The vector of each prepared state. A sequence that names none uses the first."""
        return _views(self._preparations)

    @property
    def measurements(self) -> Mapping[str, Mapping[str, Array]]:
        """The effects of each measurement, by outcome. The first measurement is the default."""
        return MappingProxyType({k: _views(v) for k, v in self._measurements.items()})

    @property
    def dimension(self) -> int:
        """The dimension d of the Hilbert space."""
        return self._dimension

    @property
    def num_qubits(self) -> int | None:
        """The number of qubits, or None if d is not a power of two."""
        return basis.qubit_count(self._dimension)

    def channel(self, gate: str) -> PTM | SuperOp:
        """Return a gate as a ``PTM``, or as a ``SuperOp`` if it does not act on qubits."""
        transfer = self._gates[one_of(gate, self._gates, "gate")]
        return PTM(transfer) if self.num_qubits else SuperOp(Choi(basis.transfer_to_choi(transfer)))

    def state(self, preparation: str | None = None) -> DensityMatrix:
        """Return a prepared state, by default the first."""
        vector = _pick(self._preparations, preparation, "preparation")
        return DensityMatrix(basis.to_operator(vector))

    def effects(self, measurement: str | None = None) -> dict[str, Operator]:
        """Return the effects of a measurement, by default the first."""
        effects = _pick(self._measurements, measurement, "measurement")
        return {outcome: Operator(basis.to_operator(e)) for outcome, e in effects.items()}

    def probabilities(self, sequence: Iterable[str]) -> dict[str, float]:
        """Return the probability of each outcome of a sequence of gate names, in time order.

        With mid-circuit measurements, an outcome lists the results latest first: ``"1 0"`` is a 0
        and then a final 1.
        """
        preparation, before, germ, power, after, measurement = resolve(self, sequence)
        if not self._instruments.keys().isdisjoint(germ):
            before, germ = before + germ * power, ()
        base = np.eye(self._dimension**2)
        for name in germ:
            base = self._gates[name] @ base
        states = {"": self._preparations[preparation]}
        for step in (*before, None, *after):
            if step is None:
                maps = {"": np.linalg.matrix_power(base, power)}
            elif step in self._instruments:
                maps = {f" {result}": m for result, m in self._instruments[step].items()}
            else:
                maps = {"": self._gates[step]}
            states = {new + old: m @ v for new, m in maps.items() for old, v in states.items()}
        effects = self._measurements[measurement]
        return {k + old: float(e @ v) for k, e in effects.items() for old, v in states.items()}

    def transform(self, matrix: Any) -> "GateSet":
        """Return the same physics in another gauge: G → M G M⁻¹, ρ → M ρ and E → E M⁻¹."""
        size = self._dimension**2
        forward = operations.real_arrays({"M": matrix}, "the gauge transformation", (size, size))[
            "M"
        ]
        if np.linalg.matrix_rank(forward) < size:
            raise GSTError("A gauge transformation must be invertible.")
        inverse = np.linalg.inv(forward)
        return self._mapped(lambda _, gate: forward @ gate @ inverse, forward, inverse)

    def with_noise(
        self,
        *,
        depolarization: float | Mapping[str, float] = 0.0,
        rotation: float | Mapping[str, float] = 0.0,
        spam_error: float = 0.0,
        seed: Seed = None,
    ) -> "GateSet":
        """Return a noisy copy, for simulations.

        Args:
            depolarization: The λ of ρ → (1 - λ) ρ + λ I/d after every gate, or λ by gate name.
            rotation: After every gate, or by gate name, a rotation about each Pauli axis by an
                angle drawn uniformly between minus and plus this many radians.
            spam_error: The λ by which the preparations are depolarised, and the measurements too.
            seed: Fixes the random rotations.
        """
        rng, size = random_generator(seed), self._dimension**2
        axes = basis.hamiltonian_generators(self._dimension) / 2

        def shrink(rate: float) -> Array:
            return np.diag([1.0] + [1 - rate] * (size - 1))

        def by_gate(value: float | Mapping[str, float], what: str) -> dict[str, float]:
            given = value if isinstance(value, Mapping) else dict.fromkeys(self._gates, value)
            rates = {one_of(k, self._gates, "gate"): fraction(v, what) for k, v in given.items()}
            return dict.fromkeys(self._gates, 0.0) | rates

        rates, angles = by_gate(depolarization, "depolarization"), by_gate(rotation, "rotation")
        noise = {}
        for name in self._gates:
            turn = np.tensordot(angles[name] * rng.uniform(-1, 1, size - 1), axes, 1)
            noise[name] = shrink(rates[name]) @ expm(turn)
        spam = shrink(fraction(spam_error, "spam_error"))
        return self._mapped(lambda name, gate: noise[name] @ gate, spam, spam)

    def _mapped(
        self, change: Callable[[str, Array], Array], after: Array, before: Array
    ) -> "GateSet":
        instruments = {
            name: {result: change(name, branch) for result, branch in maps.items()}
            for name, maps in self._instruments.items()
        }
        return GateSet(
            {name: change(name, gate) for name, gate in self._gates.items()} | instruments,
            {name: after @ state for name, state in self._preparations.items()},
            {
                name: {outcome: effect @ before for outcome, effect in effects.items()}
                for name, effects in self._measurements.items()
            },
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GateSet):
            return NotImplemented
        # Order means nothing, except that the first preparation and measurement are the defaults.
        return self._value() == other._value()

    def _value(self) -> dict[str, Any]:
        defaults = next(iter(self._preparations)), next(iter(self._measurements))
        return self._encode() | {"order": defaults}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._gates | self._instruments, self._preparations, self._measurements)

    def __repr__(self) -> str:
        return f"<GateSet: dimension {self._dimension}, gates {listing(self._gates)}>"

    def __str__(self) -> str:
        labels = basis.basis_labels(self._dimension)
        spam = {f"state {name}": state for name, state in self._preparations.items()}
        for name, effects in self._measurements.items():
            spam |= {f"effect {name}[{outcome}]": e for outcome, e in effects.items()}
        width = max(map(len, spam))

        def table(title: str, rows: Iterable[tuple[str, Array]]) -> str:
            lines = [title, " " * width + "".join(f"{label:>10}" for label in labels)]
            for name, row in rows:
                lines.append(f"{name:>{width}}" + "".join(f"{v:z10.6f}" for v in row))
            return "\n".join(lines)

        gates = [
            table(f"Gate {name}" + (result and f", result {result}"), zip(labels, m, strict=True))
            for name in self._gates
            for result, m in branches(self, name).items()
        ]
        return "\n\n".join([table("SPAM", spam.items()), *gates])

    def _encode(self) -> dict[str, Any]:
        content = {
            "gates": self._gates | self._instruments,
            "preparations": self._preparations,
            "measurements": self._measurements,
        }
        # A JSON tool may sort the keys.
        return {**_as_lists(content), "order": _key_order(content)}

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        value = _reordered(value, value.get("order"))
        return cls(value["gates"], value["preparations"], value["measurements"])


def branches(gate_set: GateSet, name: str) -> Mapping[str, Array]:
    """Return a gate's matrix for each result. One that does not measure has the result ``""``."""
    return gate_set._instruments.get(name) or {"": gate_set._gates[name]}


def branch_count(gate_set: GateSet, sequence: GateSequence) -> int:
    """Return how many combinations of mid-circuit results a circuit has, or refuse too many."""
    count = 1
    for name, results in gate_set._instruments.items():
        plays = sequence.count(name)
        if plays > MAX_BRANCHES or (count := count * len(results) ** plays) > MAX_BRANCHES:
            raise too_many_branches(f"The circuit {sequence!s:.80}")
    return count


def check_target(target: GateSet) -> None:
    """Refuse a target that has a gate which is neither unitary, a reset nor an instrument."""
    for name, gate in target._gates.items():
        collapses = name in target._instruments or is_reset(gate)
        preserving = np.abs(gate[0] - np.eye(len(gate))[0]).max() < 1e-6
        if not (preserving if collapses else is_unitary(gate)):
            raise GSTError(
                f"The target's gate {name!r} is not unitary, nor a measurement or a reset. To "
                "begin from an earlier estimate, pass its target as target= and its gate set as "
                "start=."
            )


def resolve(gate_set: GateSet, names: Iterable[str]) -> tuple[str, Word, Word, int, Word, str]:
    """Split a sequence into preparation, fiducial, germ, power, fiducial and measurement."""
    sequence = as_sequence(names)
    before, germ, after = sequence.prep_fiducial, sequence.germ, sequence.meas_fiducial
    preparation, measurement = (
        next(iter(gate_set._preparations)),
        next(iter(gate_set._measurements)),
    )
    if sequence and sequence[0] in gate_set._preparations:
        preparation = sequence[0]
        if before:
            before = before[1:]
        elif not germ:
            after = after[1:]
        elif sequence.power == 1:
            germ = germ[1:]
    if sequence and sequence[-1] in gate_set._measurements:
        measurement = sequence[-1]
        if after:
            after = after[:-1]
        elif not germ:
            before = before[:-1]
        elif sequence.power == 1:
            germ = germ[:-1]
    if unknown := sorted({*before, *germ, *after} - gate_set._gates.keys()):
        raise GSTError(
            f"Unknown gate {listing(unknown)} in the circuit {sequence!s:.80}. "
            f"The gate set has {listing(gate_set._gates)}."
        )
    branch_count(gate_set, sequence)
    return preparation, before, germ, sequence.power, after, measurement


def nearest_ideal(gate_set: GateSet) -> GateSet:
    """Return each gate replaced by the nearest unitary. Instruments, resets and SPAM are kept."""
    gates = {
        name: operations.unitary_transfer(name, basis.nearest_unitary(gate))
        for name, gate in gate_set._gates.items()
        if name not in gate_set._instruments and not is_reset(gate)
    }
    every = gate_set._gates | gate_set._instruments | gates
    return GateSet(every, gate_set._preparations, gate_set._measurements)


def _views(arrays: Mapping[str, Array]) -> Mapping[str, Array]:
    """Hand out views, so that setting the shape of one changes nothing here."""
    return MappingProxyType({name: array.view() for name, array in arrays.items()})


def _as_lists(value: Any) -> Any:
    return {k: _as_lists(v) for k, v in value.items()} if type(value) is dict else value.tolist()


def _key_order(value: Any) -> Any:
    return [[k, _key_order(v)] for k, v in value.items()] if type(value) is dict else None


def _reordered(value: Any, order: Any) -> Any:
    """Restore the order that ``_key_order`` noted."""
    return value if order is None else {k: _reordered(value[k], inner) for k, inner in order}


def _pick(values: Mapping[str, Any], name: str | None, what: str) -> Any:
    return next(iter(values.values())) if name is None else values[one_of(name, values, what)]
