"""The error of any layer of gates, as the model of the device predicts it.

Each gate or idle qubit is a block, whose own error is exact. What joins blocks (ZZ, and a gate's
effect on its neighbours) is followed through the ideal pulses, and kept to first order in the
generator. All errors are written after the ideal layer.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import nnls

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.generators import elementary_generators
from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.device_model import DeviceModel, gate_error, ideal_transfer
from qiskit_gst.crosstalk.pulses import SMOOTH, motion

# A Pauli, as its qubits in order, each with 1, 2 or 3 for X, Y or Z.
PauliWord: TypeAlias = tuple[tuple[int, int], ...]
Gate: TypeAlias = tuple[str, tuple[int, ...]]

# The points of a layer's time at which its pulses are sampled.
_TIMES = (np.arange(48) + 0.5) / 48
_NEGLIGIBLE = 1e-7


def word(qubits: Sequence[int], index: int) -> PauliWord:
    """Return the Pauli that has this place in the basis of ``qubits``."""
    letters = ((qubit, index >> 2 * wire & 3) for wire, qubit in enumerate(qubits))
    return tuple(sorted(item for item in letters if item[1]))


def split(pauli: PauliWord, homes: Mapping[int, tuple[int, int]]) -> dict[int, int]:
    """Return a Pauli's place in the basis of each block, given each qubit's block and wire."""
    parts: dict[int, int] = {}
    for qubit, letter in pauli:
        if qubit in homes:
            block, wire = homes[qubit]
            parts[block] = parts.get(block, 0) + (letter << 2 * wire)
    return parts


def homes_of(blocks: Sequence[Sequence[int]]) -> dict[int, tuple[int, int]]:
    """Return each qubit's block and wire."""
    return {qubit: (k, wire) for k, own in enumerate(blocks) for wire, qubit in enumerate(own)}


@cache
def clashes(size: int) -> Array:
    """Return 1 where two of the ``size`` Paulis of a block anticommute, and 0 elsewhere."""
    signs = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
    return basis.frozen((1 - (signs if size == 4 else np.kron(signs, signs))) / 2)


def twirled(rate: float) -> float:
    """Return the S rate that twirling makes of an H rate. It is about the square."""
    return -0.5 * float(np.log(max(np.cos(2 * rate), 1e-3)))


class LocalError(NamedTuple):
    """One gate or idle qubit of a layer.

    Attributes:
        qubits: In the gate's order.
        gate: None for an idle.
        transfer: The error's transfer matrix.
        turns: Its H rates.
        flips: Its S rates.
        root: R, where the covariance of its twirled rates is R Rᵀ.
    """

    qubits: tuple[int, ...]
    gate: str | None
    transfer: Array
    turns: Array
    flips: Array
    root: Array

    def rates(self) -> Array:
        """Return the Pauli-Lindblad rates of the twirled error, none of them negative."""
        size = len(self.transfer)
        logs = np.log(np.diag(self.transfer).clip(1e-3))
        return np.asarray(((1 - 2 * clashes(size)) @ logs / size)[1:].clip(0))


@dataclass(frozen=True)
class LayerNoise:
    """A layer's error.

    Attributes:
        blocks: Its gates and idle qubits.
        homes: Each qubit's block and wire.
        couplings: For each ZZ between two blocks, its H rates and its relative error bar.
    """

    blocks: list[LocalError]
    homes: dict[int, tuple[int, int]]
    couplings: list[tuple[dict[PauliWord, float], float]]

    def turns(self) -> Iterator[tuple[PauliWord, float]]:
        """Yield all the H rates. A Pauli may come more than once."""
        for block in self.blocks:
            yield from ((word(block.qubits, k), h) for k, h in enumerate(block.turns.tolist(), 1))
        for rates, _ in self.couplings:
            yield from rates.items()

    def rates(self) -> dict[PauliWord, float]:
        """Return the Pauli-Lindblad rates of the twirled layer."""
        between: dict[PauliWord, float] = {}
        for pauli, h in (item for rates, _ in self.couplings for item in rates.items()):
            between[pauli] = between.get(pauli, 0) + h
        own = {
            word(b.qubits, k): s for b in self.blocks for k, s in enumerate(b.rates().tolist(), 1)
        }
        return own | {pauli: twirled(h) for pauli, h in between.items()}

    def carried(self, pauli: PauliWord) -> tuple[PauliWord, float]:
        """Return U P U† for the ideal layer U, as a Pauli and a sign."""
        letters, sign = [item for item in pauli if item[0] not in self.homes], 1.0
        for k, index in split(pauli, self.homes).items():
            image, factor = images(self.blocks[k].gate)[index]
            letters += word(self.blocks[k].qubits, image)
            sign *= factor
        return tuple(sorted(letters)), sign


@cache
def images(gate: str | None) -> list[tuple[int, float]]:
    """Return the Pauli that a gate makes of each Pauli, with its sign."""
    ideal = ideal_transfer(gate)
    return [(int(k), float(ideal[k, j])) for j, k in enumerate(np.abs(ideal).argmax(axis=0))]


@lru_cache(maxsize=256)
def _followed(gate: str | None, form: str, share: float) -> Array:
    """Return what each Pauli, acting at each of ``_TIMES``, has become when the layer ends."""
    if gate is None:
        return np.tile(np.eye(4), (len(_TIMES), 1, 1))
    so_far = basis.unitary_to_transfer(motion(gate, form, np.minimum(_TIMES / share, 1)))
    return so_far @ ideal_transfer(gate).T


def _window(share: float) -> Array:
    """Return weights on ``_TIMES`` that average over the first ``share`` of the layer."""
    return np.diff(np.linspace(0, 1, len(_TIMES) + 1).clip(0, share)) / share


def layer_noise(
    model: DeviceModel, gates: Sequence[Gate], ticks: float, active: set[int]
) -> LayerNoise:
    """Return the error of some gates that start together. A block with no fit is left out.

    Args:
        model: The device.
        gates: Each is sx or a coupler's entangler.
        ticks: The layer's length.
        active: The qubits whose state is unknown. The others rest in 0.
    """
    time, busy = model.chip.microseconds(ticks), {q for _, qubits in gates for q in qubits}
    idle = [(None, (qubit,)) for qubit in sorted(active - busy)]
    fields, blocks, paths = _fields(model, gates, ticks), [], []
    for gate, qubits in [*gates, *idle]:
        if (found := _block(model, gate, qubits, time, active, fields)) is not None:
            blocks.append(found[0])
            paths.append(found[1])
    homes, couplings = homes_of([block.qubits for block in blocks]), []
    for qubit, (k, wire) in homes.items():
        for other, (zz, std) in model.zz[qubit].items():
            if qubit < other and other in homes and homes[other][0] != k:
                m, other_wire = homes[other]
                rates = paths[k][:, 3 << 2 * wire].T @ paths[m][:, 3 << 2 * other_wire]
                rates *= zz * time / 4 / len(_TIMES)
                terms = {
                    tuple(sorted(word(blocks[k].qubits, i) + word(blocks[m].qubits, j))): rates[
                        i, j
                    ]
                    for i, j in np.argwhere(np.abs(rates) > _NEGLIGIBLE).tolist()
                }
                couplings.append((terms, std / max(abs(zz), 1e-12)))
    return LayerNoise(blocks, homes, couplings)


def _fields(model: DeviceModel, gates: Sequence[Gate], ticks: float) -> dict[int, Array]:
    """Return the H rates that each qubit gets from other qubits' gates, by time and axis."""
    found: dict[int, Array] = {}
    for gate, qubits in gates:
        for victim in model.chip.around(qubits):
            angles = np.zeros(3)
            if gate == "sx":
                own, k = model.chip.sx[qubits[0]], model.places.get(frozenset((*qubits, victim)))
                if k is not None and model.fits[k].whole:
                    angles = model.fits[k].theta[
                        pm.DRIVE[model.chip.regions[k].qubits.index(*qubits)]
                    ]
            else:
                k = model.places[frozenset(qubits)]
                own, angles[2] = (
                    model.chip.regions[k].ticks,
                    np.nan_to_num(model.spectators[k, victim][0]),
                )
            found[victim] = found.get(victim, 0) + np.outer(_window(own / ticks), angles / 2)
    return found


def _block(
    model: DeviceModel,
    gate: str | None,
    qubits: tuple[int, ...],
    time: float,
    active: set[int],
    fields: Mapping[int, Array],
) -> tuple[LocalError, Array] | None:
    """Return a block, and ``_followed`` for it."""
    wire: int | None = None
    if len(qubits) == 2:
        if not model.fits[k := model.places[frozenset(qubits)]].whole:
            return None
        name, length = "e", model.timings[k].entangler
    elif qubits[0] in model.homes:
        k, wire = model.homes[qubits[0]]
        name, length = "ab"[wire], model.timings[k].sx[wire] if gate else 0.0
    else:
        return None
    fit, own = model.fits[k], model.pair(k).gates[name] if gate else []
    theta = model.among(k, active, wire)
    error = gate_error([*own, pm.idling(max(time - length, 0))], theta, gate, wire)
    if not np.isfinite(error.rates).all():
        return None
    path = _followed(gate, fit.form if wire is None else SMOOTH, round(length / time, 6))
    turns, flips = np.split(error.rates, 2)
    turn_root, flip_root = np.split(error.slopes @ fit.root[: pm.SIZE], 2)
    more_turns, more_flips = np.zeros(len(turns)), _not_negative(flips, flip_root) - flips
    for place, qubit in enumerate(qubits):
        axes = path[:, np.arange(1, 4) << 2 * place, 1:]
        if qubit in fields:
            more_turns += np.tensordot(fields[qubit], axes, 2)
        variance = theta[(place if wire is None else wire) * pm.PER_QUBIT + pm.JITTER]
        more_flips += max(variance, 0) * (axes[:, 2].mean(axis=0) * time / 2) ** 2
    generators = elementary_generators(2 ** len(qubits))[: 2 * len(turns)]
    half = pm.exponential(np.tensordot(np.append(more_turns, more_flips), generators, 1) / 2)
    block = LocalError(
        qubits,
        gate,
        half @ error.transfer @ half,
        turns + more_turns,
        flips + more_flips,
        flip_root,
    )
    return block._replace(root=flip_root + 2 * block.turns[:, None] * turn_root), path


def _not_negative(rates: Array, root: Array) -> Array:
    """Return the likeliest rates that are not negative. Well-measured sums of them hardly move."""
    if rates.min() >= 0:
        return rates
    covariance = root @ root.T
    whiten = np.linalg.inv(
        np.linalg.cholesky(covariance + 1e-9 * np.trace(covariance) * np.eye(len(rates)))
    )
    return np.asarray(nnls(whiten, whiten @ rates, maxiter=1000)[0])
