"""Whether the model predicts the dense layers, and where playing together adds error."""

from collections.abc import Mapping, Sequence
from math import nan
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from qiskit_gst.core.basis import Array
from qiskit_gst.crosstalk import layer_noise as ln
from qiskit_gst.crosstalk.dense_design import REFERENCE_CYCLES
from qiskit_gst.crosstalk.device_model import DeviceModel
from qiskit_gst.crosstalk.layer_noise import LayerNoise, PauliWord
from qiskit_gst.crosstalk.marginals import Marginals, dense_blocks
from qiskit_gst.crosstalk.rounds import entangler_layer

# The share of the predicted coherent error that is in doubt: from higher orders, and under a
# cross-resonance gate from its unknown pulse.
_DOUBT, _DOUBT_OF_PULSE = 0.1, 0.4
_LEAST_SIGNAL, _FEWEST_CIRCUITS = 0.15, 8


class DenseRow(NamedTuple):
    """One gate or idle qubit of a dense layer. Errors are process infidelities of a cycle.

    Attributes:
        layer: The layer's number.
        qubits: The gate's.
        predicted: The error that the model expects.
        excess: The error seen, less that.
        std: The error bar of the difference.
        p_value: The chance of so large an excess if the model holds.
    """

    layer: int
    qubits: tuple[int, ...]
    predicted: float = nan
    excess: float = nan
    std: float = nan
    p_value: float = nan


def dense_rows(model: DeviceModel, counts: Marginals) -> list[DenseRow]:
    """Compare each block of each dense layer with the prediction."""
    chip, rows, active = model.chip, [], set(model.chip.sx)
    pulses = ln.layer_noise(model, [("sx", (qubit,)) for qubit in chip.sx], chip.sx_layer, active)
    plain = _twirled_cycle([pulses, pulses])
    for number, (group, table) in enumerate(zip(model.rounds.dense, counts.dense, strict=True)):
        cycle, gates = (
            [pulses, pulses],
            [(str(chip.regions[k].gate), chip.regions[k].qubits) for k in group],
        )
        if gates:
            cycle.append(ln.layer_noise(model, gates, entangler_layer(chip, group), active))
        blocks = dense_blocks(chip, group)
        decays = _decays(_twirled_cycle(cycle) if gates else plain, blocks)
        reference = _decays(plain, blocks)
        doubt = _DOUBT if all(gate == "cz" for gate, _ in gates) else _DOUBT_OF_PULSE
        for k, qubits in enumerate(blocks):
            known = all(
                q in noise.homes for noise in cycle for q in chip.around(qubits).union(qubits)
            )
            if not known or model.unknown_zz(set(qubits), active):
                rows.append(DenseRow(number, qubits))
                continue
            own = {key: c[k] for key, c in table.items() if c[k].sum()}
            found = _compared(model, qubits, own, cycle, (reference[k], decays[k]), doubt)
            rows.append(DenseRow(number, qubits, *found))
    return rows


def _twirled_cycle(cycle: Sequence[LayerNoise]) -> list[list[tuple[PauliWord, float, float]]]:
    """Return, after each layer, each Pauli with its S rate and the rate twirled from its H rates.

    Random Z's follow each layer. They twirl every H rate but those made of Z alone, which go on
    to add up with the next layer's.
    """
    passing: dict[PauliWord, float] = {}
    found = []
    for noise in (*cycle[1:], *cycle):
        turns = {}
        for pauli, h in passing.items():
            image, sign = noise.carried(pauli)
            turns[image] = sign * h
        for pauli, h in noise.turns():
            turns[pauli] = turns.get(pauli, 0) + h
        passing = {p: h for p, h in turns.items() if all(letter == 3 for _, letter in p)}
        rates = [(p, 0.0, ln.twirled(h)) for p, h in turns.items() if p not in passing]
        for block in noise.blocks:
            rates += [
                (ln.word(block.qubits, k), s, 0.0) for k, s in enumerate(block.flips.tolist(), 1)
            ]
        found.append(rates)
    return found[-len(cycle) :]


def _decays(
    cycle: list[list[tuple[PauliWord, float, float]]], blocks: list[tuple[int, ...]]
) -> list[Array]:
    """Return, for each block, -ln of the Pauli fidelities: by layer, Pauli, and S or H origin."""
    rates, homes = [np.zeros((len(cycle), 4 ** len(b), 2)) for b in blocks], ln.homes_of(blocks)
    for step, terms in enumerate(cycle):
        for pauli, *both in terms:
            for k, index in ln.split(pauli, homes).items():
                rates[k][step, index] += both
    return [2 * ln.clashes(own.shape[1]) @ own for own in rates]


def _along_the_way(decays: Array, gate: str | None, cycles: int) -> Array:
    """Return the whole decay of each Pauli that starts a circuit, by S or H origin."""
    size, single = decays.shape[1], np.array([image for image, _ in ln.images("sx")])
    pulse = single if size == 4 else (4 * single[:, None] + single).ravel()
    last = np.array([image for image, _ in ln.images(gate)])
    total, now = np.zeros((size, 2)), np.arange(size)
    for _ in range(cycles):
        for step, decay in zip((pulse, pulse, last), decays, strict=False):
            now = step[now]
            total += decay[now]
    return total


def _compared(
    model: DeviceModel,
    qubits: tuple[int, ...],
    counts: Mapping[tuple[Any, ...], Array],
    cycle: Sequence[LayerNoise],
    decays: tuple[Array, Array],
    doubt: float,
) -> tuple[float, ...]:
    """Return the numbers of a ``DenseRow``, or none of them."""
    cycles, size = max((key[0] for key in counts), default=0), 4 ** len(qubits)
    gate = cycle[-1].blocks[cycle[-1].homes[qubits[0]][0]].gate if len(qubits) == 2 else None
    ratios = []
    for count, own in zip((REFERENCE_CYCLES, cycles), decays, strict=True):
        chosen = {key[1:]: c for key, c in counts.items() if key[0] == count}
        if len(chosen) < _FEWEST_CIRCUITS or cycles == REFERENCE_CYCLES:
            return ()
        seen, paulis = _expectations(model, qubits, chosen)
        decay = _along_the_way(own, gate, count)[paulis]
        expected = np.exp(-decay.sum(axis=-1)).mean(axis=1)
        if expected.mean() < _LEAST_SIGNAL:
            return ()
        ratio = seen.sum() / expected.sum()
        scatter = np.std(seen - ratio * expected, ddof=1) / np.sqrt(len(seen)) / expected.mean()
        ratios.append((ratio, scatter))
    (start, start_std), (end, end_std) = ratios
    if not start > _LEAST_SIGNAL:
        return ()
    scale = (1 - 1 / size) / cycles
    roots = [n.blocks[k].root for n in cycle for k in {n.homes[qubit][0] for qubit in qubits}]
    model_std = sum(np.linalg.norm(root.sum(axis=0)) for root in roots) / scale
    systematic = np.hypot(model_std, doubt * decay[..., 1].mean())
    std = np.sqrt(end_std**2 + start_std**2 + systematic**2) / start
    p_value = stdtr(len(seen) - 1, (end / start - 1) / std)
    left = max(end / start, 1e-3)
    bar = np.sqrt((end_std / start / left) ** 2 + (start_std / start) ** 2 + systematic**2)
    return -np.log(expected.mean()) * scale, -np.log(left) * scale, bar * scale, float(p_value)


def _expectations(
    model: DeviceModel, qubits: tuple[int, ...], counts: Mapping[tuple[Any, ...], Array]
) -> tuple[Array, Array]:
    """Return each circuit's mean over the block's measured Paulis, and which those are.

    Each is corrected for the readout, and signed so that the right outcome gives 1.
    """
    frequencies = np.array([c / c.sum() for c in counts.values()])
    values, paulis = [], []
    for wire, qubit in enumerate(qubits):
        bit, (low, high) = model.chip.clbits[qubit], model.levels(qubit)
        z = (low + high - 2 * (np.arange(4) >> wire & 1)) / (high - low)
        values.append(np.array([1 - 2 * int(right[bit]) for *_, right in counts])[:, None] * z)
        paulis.append(np.array(["IXYZ".index(axes[bit]) << 2 * wire for _, axes, _ in counts]))
    if len(qubits) == 2:
        values.append(values[0] * values[1])
        paulis.append(paulis[0] + paulis[1])
    return (np.mean(values, axis=0) * frequencies).sum(axis=1), np.transpose(paulis)
