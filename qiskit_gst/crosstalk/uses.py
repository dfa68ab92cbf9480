"""What other tools take from a fitted device: a layer's Pauli noise, and the Z errors to undo."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli, PauliLindbladMap
from qiskit.utils import apply_prefix

from qiskit_gst.core import basis
from qiskit_gst.core.checks import checked_qubits, instance, listing, one_of
from qiskit_gst.crosstalk import layer_noise as ln
from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.device_model import DeviceModel, gate_error, ideal_transfer
from qiskit_gst.crosstalk.layer_noise import Gate, PauliWord
from qiskit_gst.exceptions import GSTError, warn


class PredictedLayer:
    """A user's layer, with the noise that the model gives it."""

    def __init__(self, model: DeviceModel, layer: Any, physical_qubits: Any, site: str) -> None:
        instance(layer, QuantumCircuit, "layer")
        self._before = one_of(site, ("after", "before"), "site") == "before"
        self._qubits = _layout(model, layer.num_qubits, physical_qubits)
        gates, ticks = _gates(model, layer, self._qubits)
        active = set(self._qubits).intersection(model.chip.sx)
        self._noise = ln.layer_noise(model, gates, ticks, active)
        if lost := [gate for gate in gates if gate[1][0] not in self._noise.homes]:
            raise GSTError(f"There is no fit of {listing(lost)}. The table regions says why.")
        links = {tuple(sorted(link)) for link in model.unknown_zz(active, active)}
        unfitted = sorted(links.difference(model.chip.skipped))
        if unknown := [*sorted(active - self._noise.homes.keys()), *unfitted]:
            warn(f"The noise leaves out {listing(unknown)}, which could not be fitted.")

    def _earlier(self, pauli: PauliWord) -> PauliWord:
        # Up to a sign, every gate of the model is its own inverse on the Paulis.
        return self._noise.carried(pauli)[0] if self._before else pauli

    def lindblad_map(self) -> PauliLindbladMap:
        """Return the twirled noise, on the layer's own qubits."""
        places, terms = {qubit: k for k, qubit in enumerate(self._qubits)}, []
        for pauli, rate in self._noise.rates().items():
            if rate > 0:
                letters = sorted((places[q], "IXYZ"[letter]) for q, letter in self._earlier(pauli))
                terms.append(("".join(x for _, x in letters), [k for k, _ in letters], rate))
        return PauliLindbladMap.from_sparse_list(terms, len(self._qubits))

    def fidelities(self, paulis: Any) -> pd.DataFrame:
        """Return the map's Pauli fidelities, with error bars."""
        if isinstance(paulis, str | Pauli) or not isinstance(paulis, Iterable):
            paulis = [paulis]
        labels, noise, rows = [self._label(pauli) for pauli in paulis], self._noise, []
        rates = noise.rates()
        for label in labels:
            letters = zip(self._qubits, map("IXYZ".index, label[::-1]), strict=True)
            pauli = self._earlier(tuple(sorted(item for item in letters if item[1])))
            own, variance = dict(pauli), 0.0
            for k, index in ln.split(pauli, noise.homes).items():
                root = noise.blocks[k].root
                variance += np.sum((ln.clashes(len(root) + 1)[index, 1:] @ root) ** 2)
            for terms, relative in noise.couplings:
                variance += (
                    2 * relative * sum(h**2 for p, h in terms.items() if _clash(p, own))
                ) ** 2
            value = np.exp(-2 * sum(rate for p, rate in rates.items() if _clash(p, own)))
            rows.append((value, 2 * value * np.sqrt(variance)))
        return pd.DataFrame(rows, pd.Index(labels, name="pauli"), ["fidelity", "fidelity_std"])

    def _label(self, pauli: Any) -> str:
        try:
            label = str(Pauli(pauli).to_label()).lstrip("-i")
        except (QiskitError, TypeError):
            label = ""
        if len(label) != len(self._qubits):
            raise GSTError(
                f"Each Pauli must have a letter for each of the layer's {len(self._qubits)} "
                f"qubits, and {pauli!r:.80} does not."
            )
        return label


def _clash(pauli: PauliWord, other: dict[int, int]) -> bool:
    return sum(other.get(qubit, letter) != letter for qubit, letter in pauli) % 2 == 1


def _layout(model: DeviceModel, width: int, physical_qubits: Any) -> Sequence[int]:
    if physical_qubits is None:
        own = model.chip.qubits
        return own if len(own) == width <= max(own) else range(width)
    if len(qubits := checked_qubits(physical_qubits)) != width:
        raise GSTError(f"The layer has {width} qubits, and physical_qubits has {len(qubits)}.")
    return qubits


def _gates(
    model: DeviceModel, layer: QuantumCircuit, layout: Sequence[int]
) -> tuple[list[Gate], float]:
    """Return a layer's pulses on physical qubits, and its length."""
    chip, gates = model.chip, []
    clocks: dict[int, float] = {}
    for instruction in layer.data:
        name, operation = instruction.name, instruction.operation
        qubits = tuple(layout[layer.find_bit(bit).index] for bit in instruction.qubits)
        if name == "barrier":
            continue
        if name == "delay":
            if operation.is_parameterized() or (operation.unit == "dt" and not chip.in_dt):
                raise GSTError(f"The length of the delay on qubit {qubits[0]} is not known.")
            ticks = operation.duration
            ticks = (
                ticks if operation.unit == "dt" else apply_prefix(ticks, operation.unit) / chip.tick
            )
        else:
            qubits, ticks = _pulse(model, name, qubits)
            if name != "id":
                if not clocks.keys().isdisjoint(qubits):
                    raise GSTError(
                        f"A layer's gates all start at once, but {name} on {qubits} follows "
                        "another instruction."
                    )
                gates.append((name, qubits))
        clocks |= {qubit: clocks.get(qubit, 0) + ticks for qubit in qubits}
    if not max(clocks.values(), default=0) > 0:
        raise GSTError("The layer is empty: it needs a gate or a delay.")
    return gates, max(clocks.values())


def _pulse(model: DeviceModel, name: str, qubits: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
    chip = model.chip
    if name in ("sx", "id") and qubits[0] in chip.sx:
        return qubits, chip.sx[qubits[0]]
    if (k := model.places.get(frozenset(qubits))) is not None:
        region = chip.regions[k]
        if name == region.gate and (name == "cz" or qubits == region.qubits):
            return region.qubits, region.ticks
    raise GSTError(
        f"The model has no {name} on the physical qubits {qubits}. A layer may hold sx, id, delays "
        "and each coupler's entangler, as they were measured."
    )


@dataclass(frozen=True)
class ZErrors:
    """The errors that changes of frame can undo. Qubits are physical, and angles those of rz.

    Attributes:
        idle: Each qubit's radians for each second in which it waits.
        gates: For each gate, the angles before and after it on each qubit. Its own qubits' include
            their detuning. A neighbour's is what it gets beyond its idle rate.
        durations: Each gate's seconds.
        dt: The backend's, if it has one.
    """

    idle: dict[int, float]
    gates: dict[Gate, dict[int, tuple[float, float]]]
    durations: dict[Gate, float]
    dt: float | None


def z_errors(model: DeviceModel, active: set[int]) -> ZErrors:
    """Return the Z errors, while all but the ``active`` qubits rest in 0."""
    chip, idle = model.chip, {}
    gates: dict[Gate, dict[int, tuple[float, float]]] = {}
    ticks: dict[Gate, int] = {}
    for qubit, (k, wire) in model.homes.items():
        theta = model.among(k, active, wire)
        idle[qubit] = float(theta[wire * pm.PER_QUBIT + pm.DETUNING]) * 1e6
        rates = gate_error(model.pair(k).gates["ab"[wire]], theta, "sx", wire).rates
        gates["sx", (qubit,)], ticks["sx", (qubit,)] = (
            _angles("sx", (qubit,), rates),
            chip.sx[qubit],
        )
    for k, ((qubits, gate, length), fit) in enumerate(zip(chip.regions, model.fits, strict=True)):
        if not fit.whole:
            continue
        for wire, driven in enumerate(qubits):
            gates["sx", (driven,)][qubits[1 - wire]] = 0.0, float(fit.theta[pm.DRIVE[wire, 2]])
        if gate:
            rates = gate_error(model.pair(k).gates["e"], model.among(k, active), gate, None).rates
            near = {q: float(model.spectators[k, q][0]) for q in sorted(chip.around(qubits))}
            found = _angles(gate, qubits, rates) | {
                q: (0.0, z) for q, z in near.items() if np.isfinite(z)
            }
            for way in (qubits, qubits[::-1]) if gate == "cz" else (qubits,):
                gates[gate, way], ticks[gate, way] = dict(found), length
    durations = {key: length * chip.tick for key, length in ticks.items()}
    return ZErrors(idle, gates, durations, chip.tick if chip.in_dt else None)


def _angles(
    gate: str, qubits: tuple[int, ...], rates: basis.Array
) -> dict[int, tuple[float, float]]:
    """Return the turns about Z, before and after a gate, that come nearest to its H rates."""
    ideal, places = ideal_transfer(gate), [3 << 2 * wire for wire in range(len(qubits))]
    if not np.isfinite(rates).all():
        return {}
    columns = np.hstack([ideal[:, places], np.eye(len(ideal))[:, places]])[1:] / 2
    angles = np.linalg.lstsq(columns, rates[: len(columns)], rcond=None)[0].reshape(2, -1)
    return {qubit: (float(a), float(b)) for qubit, a, b in zip(qubits, *angles, strict=True)}
