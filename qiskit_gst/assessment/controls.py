"""The settings that make a unitary gate what it is, under the names that a lab gives them.

Each control is an angle θ with an operator O, and enters the gate at one stage:

    U = exp(-i after) exp(-i (F (H₀ + drive) F† + during)),    F = exp(-i azimuth) exp(-i elevation)

where a stage stands for Σ θ O / 2 over its controls, and exp(-i H₀) is the ideal gate. So a tilt is
exactly the elevation of the axis however large it is, and a static ZZ acts throughout the pulse.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, reduce
from math import isqrt

import numpy as np
from scipy.linalg import schur
from scipy.spatial.transform import Rotation

from qiskit_gst.assessment.metrics import oriented
from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array, dagger

_STAGES = ("drive", "elevation", "azimuth", "during", "after")
_EXACT = 1e-6


@dataclass(frozen=True, eq=False)
class Control:
    """One setting of a gate.

    Attributes:
        name: Its name among the gate's controls, such as ``"phase_0"``.
        kind: What it is, such as ``"local_phase"``. A ``"rotation"`` has no name in the lab.
        stage: Where it enters the gate.
        operator: O.
        qubit: The qubit that it belongs to, if there are several and it belongs to one.
    """

    name: str
    kind: str
    stage: str
    operator: Array
    qubit: int | None = None


class GateControls:
    """A complete set of d² - 1 controls for one ideal gate, given as a transfer matrix.

    Attributes:
        family: ``"z"`` (an idle, or Z rotations), ``"pulse"`` (other local gates), or ``"other"``.
        equatorial: Whether the gate only rotates about axes on the equator.
        controls: The controls, with the named ones first.
        hamiltonian: H₀.
    """

    def __init__(self, ideal: Array) -> None:
        self.dimension = d = isqrt(len(ideal))
        vectors = _local_rotations(ideal)
        if vectors is None:
            unitary = basis.nearest_unitary(ideal)
            self.family, self.equatorial, self.hamiltonian = "other", False, _logarithm(unitary)
            offered = [*_joint_controls(unitary, self.hamiltonian), *_rotations(d, "after")]
        else:
            pulses = [vector for vector in vectors if np.hypot(*vector[:2]) > _EXACT]
            self.family = "pulse" if pulses else "z"
            self.equatorial = all(abs(vector[2]) < _EXACT for vector in pulses)
            spins = [_spin(vector, q, len(vectors)) for q, vector in enumerate(vectors)]
            self.hamiltonian = np.sum(spins, axis=0) / 2
            offered = [*_local_controls(vectors), *_rotations(d, "during"), *_rotations(d, "after")]
        self._adopt(offered)
        effects = self.at(np.zeros(len(offered)))[1].T
        self._adopt([offered[k] for k in independent_rows(effects, np.arange(len(offered)))])

    def _adopt(self, controls: list[Control]) -> None:
        self.controls = tuple(controls)
        self._halves = np.array([control.operator for control in controls], dtype=complex) / 2
        self._stages = np.array([[c.stage == stage for c in controls] for stage in _STAGES])

    def at(self, angles: Array) -> tuple[Array, Array]:
        """Return the unitary, and a column for each control: the rotation that it adds after it."""
        halves, (driven, raised, turned, _, late) = self._halves, self._stages
        sums = ((self._stages * angles) @ halves.reshape(len(halves), -1)).reshape(
            -1, *halves.shape[1:]
        )
        elevation, azimuth = exponential(sums[1:3])
        frame = azimuth @ elevation
        drive = frame @ (self.hamiltonian + sums[0]) @ dagger(frame)
        changes = halves.copy()
        changes[driven] = frame @ halves[driven] @ dagger(frame)
        changes[raised] = azimuth @ halves[raised] @ dagger(azimuth)
        axes = changes[raised | turned]
        changes[raised | turned] = -1j * (axes @ drive - drive @ axes)
        pulse, changes[~late] = _exponential_with_changes(drive + sums[3], changes[~late])
        if late.any():
            after, changes[late] = _exponential_with_changes(sums[4], changes[late])
            pulse, changes[~late] = after @ pulse, after @ changes[~late] @ dagger(after)
        return pulse, rotation_angles(changes).T


def rotation_angles(hamiltonian: Array) -> Array:
    """Return the θ for which a Hermitian matrix is Σ θ P / 2, apart from its trace."""
    return 2 * basis.to_vector(hamiltonian)[..., 1:] / np.sqrt(hamiltonian.shape[-1])


def exponential(hamiltonian: Array) -> Array:
    """Return exp(-iH). Leading batch axes are kept."""
    values, vectors = np.linalg.eigh(hamiltonian)
    return (vectors * np.exp(-1j * values)[..., None, :]) @ dagger(vectors)


def independent_rows(rows: Array, ranks: Array) -> list[int]:
    """Return rows that span them all, of the lowest ranks. One that adds little waits its turn."""
    rest, chosen = np.array(rows, dtype=float), []
    for least in (0.2, _EXACT):
        while (clear := (sizes := np.linalg.norm(rest, axis=1)) > least).any():
            sizes *= ranks == ranks[clear].min()
            chosen.append(int(np.argmax(sizes > max(0.7 * sizes.max(), least))))
            unit = rest[chosen[-1]] / sizes[chosen[-1]]
            rest -= np.outer(rest @ unit, unit)
    return sorted(chosen)


def _exponential_with_changes(hamiltonian: Array, changes: Array) -> tuple[Array, Array]:
    """Return U = exp(-iH), and i dU U† for each change of H."""
    values, vectors = np.linalg.eigh(hamiltonian)
    gaps = values[:, None] - values
    mean = np.exp(-0.5j * gaps) * np.sinc(gaps / (2 * np.pi))
    back = dagger(vectors)
    return (vectors * np.exp(-1j * values)) @ back, vectors @ (
        back @ changes @ vectors * mean
    ) @ back


def _local_rotations(ideal: Array) -> list[Array] | None:
    """Return each qubit's rotation vector, or None unless the gate acts on each by itself."""
    qubits = basis.qubit_count(isqrt(len(ideal)))
    if not qubits:
        return None
    parts = [ideal[: 4 * 4**q : 4**q, : 4 * 4**q : 4**q] for q in range(qubits)]
    if np.abs(reduce(np.kron, parts[::-1]) - ideal).max() > _EXACT:
        return None
    vectors = [Rotation.from_matrix(np.array(part[1:, 1:])).as_rotvec() for part in parts]
    return [oriented(v) if np.linalg.norm(v) > np.pi - _EXACT else v for v in vectors]


def _logarithm(unitary: Array) -> Array:
    """Return the H of least spread, centred on zero, with exp(-iH) equal to U up to a phase."""
    triangle, vectors = schur(unitary, output="complex")
    phases = -np.angle(triangle.diagonal())
    lifted = (phases - phases[:, None] + _EXACT) % (2 * np.pi) - _EXACT
    values = lifted[np.argmin(lifted.max(axis=1))]
    return (vectors * (values - values.max() / 2)) @ dagger(vectors)


@cache
def _paulis(d: int) -> dict[str, Array]:
    """Return the Paulis, or the Gell-Mann matrices, which turn two levels by their angle."""
    scale = np.sqrt(d if basis.qubit_count(d) else 2)
    return dict(zip(basis.basis_labels(d)[1:], scale * basis.operator_basis(d)[1:], strict=True))


def _pauli(letter: str, qubit: int, qubits: int) -> Array:
    return _paulis(2**qubits)["I" * (qubits - 1 - qubit) + letter + "I" * qubit]


def _spin(vector: Array, qubit: int, qubits: int) -> Array:
    return np.tensordot(vector, [_pauli(letter, qubit, qubits) for letter in "XYZ"], 1)


def _rotations(d: int, stage: str) -> list[Control]:
    return [Control(f"rotation_{k}", "rotation", stage, pauli) for k, pauli in _paulis(d).items()]


def _local_controls(vectors: list[Array]) -> Iterator[Control]:
    count = len(vectors)
    active = [q for q, vector in enumerate(vectors) if np.linalg.norm(vector) > _EXACT]
    active = active or list(range(count))
    for q in (*active, *sorted(set(range(count)) - set(active))):
        vector, z, qubit = vectors[q], _pauli("Z", q, count), q if count > 1 else None
        end = f"_{q}" if (len(active) if q in active else count - len(active)) > 1 else ""
        if q not in active:
            for name, letter in (("phase", "Z"), ("x", "X"), ("y", "Y")):
                kind = f"spectator_{name}"
                yield Control(kind + end, kind, "during", _pauli(letter, q, count), qubit)
        elif (across := np.hypot(*vector[:2])) < _EXACT:
            yield Control(f"detuning{end}", "detuning", "during", z, qubit)
        else:
            axis = _spin(vector / np.linalg.norm(vector), q, count)
            hinge = _spin(np.array([vector[1], -vector[0], 0]) / across, q, count)
            yield Control(f"angle{end}", "angle", "drive", axis, qubit)
            yield Control(f"tilt{end}", "tilt", "elevation", hinge, qubit)
            yield Control(f"phase{end}", "phase", "azimuth", z, qubit)
    if count == 2:
        yield Control("zz", "zz", "during", _paulis(4)["ZZ"])


def _joint_controls(unitary: Array, hamiltonian: Array) -> Iterator[Control]:
    """Yield the named controls of an entangling gate, or of a gate that is not on qubits."""
    values = np.abs(np.linalg.eigvalsh(hamiltonian))
    size = values.max()
    # One angle describes a rotation about a Pauli, or between two levels.
    plain = _EXACT < size < np.pi / 2 - _EXACT or (size > _EXACT and values.min() < _EXACT)
    plain = plain and bool(np.minimum(values, size - values).max() < _EXACT)
    own = [Control("angle", "angle", "drive", hamiltonian / size)] if plain else []
    if len(unitary) != 4:
        yield from own
        return
    zs, zz = [_pauli("Z", q, 2) for q in (0, 1)], _paulis(4)["ZZ"]
    phases = [Control(f"phase_{q}", "local_phase", "after", zs[q], q) for q in (0, 1)]
    if np.abs(unitary.diagonal()).min() > 1 - _EXACT:
        pure = abs(unitary[0, 0] - unitary[3, 3]) + abs(unitary[1, 1] - unitary[2, 2]) < _EXACT
        both = Control("conditional_phase", "conditional_phase", "after", np.diag([0, 0, 0, -2]))
        yield from [*(own if pure else [both]), *phases]
        return
    target, resonance = _cross_resonance(unitary)
    yield from [*(resonance or own), *phases, Control("zz", "zz", "after", zz)]
    yield from (Control(f"drive_phase_{q}", "drive_phase", "azimuth", zs[q], q) for q in (0, 1))
    if target is not None:
        for letter in "xy":
            kind = f"target_{letter}"
            yield Control(kind, kind, "after", _pauli(letter.upper(), target, 2), target)


def _cross_resonance(unitary: Array) -> tuple[int | None, list[Control]]:
    """Return the target and the ZX angle of ``cx``, ``ecr`` or ``rzx``, either way round."""
    for control, target in ((0, 1), (1, 0)):
        z, x, flip = _pauli("Z", control, 2), _pauli("X", target, 2), _pauli("X", control, 2)
        quarter = exponential(np.pi / 4 * z @ x)
        # The echo flips the control, and so the sense of a ZX rotation that follows it.
        forms = (
            (1, quarter),
            (1, exponential(-np.pi / 4 * (z + x)) @ quarter),
            (-1, flip @ quarter),
        )
        for sense, form in forms:
            if abs(np.vdot(form, unitary)) > 4 - _EXACT:
                return target, [Control("angle", "angle", "after", sense * z @ x)]
    return None, []
