"""Figures of merit of mid-circuit measurements and resets, with their error bars."""

from functools import reduce
from math import isqrt

import numpy as np
import pandas as pd

from qiskit_gst.assessment.error_bars import ErrorBars
from qiskit_gst.assessment.instrument_probes import probe_figures
from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array, dagger
from qiskit_gst.core.distances import diamond_distance
from qiskit_gst.core.gate_set import branches
from qiskit_gst.core.instruments import is_reset
from qiskit_gst.forward.layout import Layout

ALWAYS = ("p1_given_0", "p0_given_1", "repeat_error", "process_infidelity", "diamond_distance")
GAUGE_FREE = ("p1_given_0", "p0_given_1", "repeat_error", "p1_after_0", "p1_after_1")
NEIGHBOUR = ("neighbour_phase", "neighbour_conditional_phase", "neighbour_dephasing")
_PAIRS = 4


def instrument_table(layout: Layout, elements: Array, error_bars: ErrorBars) -> pd.DataFrame:
    """Return a row for each instrument and reset. A figure that does not apply to it is NaN.

    ``attrs["neighbours"]`` gives, by gate, the qubit of a pair that it should leave coherent.
    """
    rows, neighbours = {}, {}
    for name in layout.target.gates:
        if name not in layout.unitary_gates:
            ideal = _Ideal(layout, name)
            figures = dict.fromkeys(ALWAYS, (np.nan, np.nan))
            figures |= probe_figures(layout, elements, error_bars, name)
            figures |= _map_figures(layout, elements, error_bars, name, ideal)
            rows[name] = {
                figure + suffix: number
                for figure, pair in figures.items()
                for suffix, number in zip(("", "_std"), pair, strict=True)
            }
            if ideal.neighbour is not None:
                neighbours[name] = ideal.neighbour
    columns = [figure + suffix for figure in ALWAYS for suffix in ("", "_std")]
    columns = list(dict.fromkeys([*columns, *(key for row in rows.values() for key in row)]))
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="gate"), columns, float)
    table.attrs["gauge_free"] = [name for name in GAUGE_FREE if name in table]
    # A reset changes the other qubit, and so does not commute with a ZZ change of frame.
    steady = not any(is_reset(layout.target.gates[name]) for name in neighbours)
    table.attrs["gauge_free_to_first_order"] = [k for k in NEIGHBOUR if k in table and steady]
    table.attrs["neighbours"] = neighbours
    return table


class _Ideal:
    """An ideal instrument or reset, and the figures of real branches against it.

    Attributes:
        maps: Its branches, stacked.
        neighbour: The qubit of a pair that it leaves alone, if there is one.
    """

    def __init__(self, layout: Layout, name: str) -> None:
        given, d = branches(layout.target, name), layout.dimension
        self.maps, self._results = np.array(list(given.values())), list(given)
        self._possible = np.flatnonzero(self.maps[:, 0, 0] > 1e-9)
        self._roots = []
        for choi in basis.transfer_to_choi(self.maps[self._possible]) / d**2:
            values, vectors = np.linalg.eigh(choi)
            self._roots.append(vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9]))
        # What each result should find, as a state, and the projector on what it should leave.
        own = self.maps[self._possible]
        self._inputs = own[:, 0] / (own[:, :1, 0] * np.sqrt(d))
        values, vectors = np.linalg.eigh(basis.to_operator(own[:, :, 0]))
        self._outputs = basis.to_vector((vectors * (values > 1e-9)[:, None]) @ dagger(vectors))
        self.neighbour: int | None = None
        for qubit in (0, 1) if d == 4 else ():
            tensor = _by_qubit(self.maps, qubit)
            if np.allclose(tensor, np.einsum("kab,cd->kacbd", tensor[:, :, 0, :, 0], np.eye(4))):
                self.neighbour = qubit

    def figures(self, maps: Array) -> dict[str, float]:
        """Return the figures that are smooth functions of the branches."""
        d, own, total = isqrt(maps.shape[-1]), maps[self._possible], maps.sum(axis=0)
        overlaps = (
            np.linalg.eigvalsh(dagger(root) @ choi @ root)
            for root, choi in zip(self._roots, basis.transfer_to_choi(own), strict=True)
        )
        infidelity = 1 - sum(np.sqrt(values.clip(0)).sum() for values in overlaps) ** 2
        figures: dict[str, float] = {"process_infidelity": infidelity}
        kept = np.sum(self._outputs * own[:, :, 0], axis=1) / np.sqrt(d)
        fidelities = kept / np.maximum(own[:, 0, 0], 1e-300)
        if self._results == [""]:
            figures["average_gate_infidelity"] = self._average_infidelity(total)
            figures["state_fidelity"] = fidelities[0]
        else:
            results = [self._results[k] for k in self._possible]
            flips = 1 - np.sum(self._outputs * (self._inputs @ total.T), axis=1)
            figures["flip_probability"] = flips.mean()
            figures |= {f"flip_given_{k}": p for k, p in zip(results, flips, strict=True)}
            figures |= {f"state_fidelity_{k}": f for k, f in zip(results, fidelities, strict=True)}
        if self.neighbour is not None:
            figures |= self._neighbour_figures(_by_qubit(total[None], self.neighbour)[0])
        return figures

    def _average_infidelity(self, reset: Array) -> float:
        """Return the infidelity of the output, averaged over pure inputs of each qubit."""
        d = isqrt(len(reset))
        qubits = basis.qubit_count(d)
        # The mean square of each component of such an input.
        factors = (
            [[1, 1 / 3, 1 / 3, 1 / 3]] * qubits if qubits else [[1] + [1 / (d + 1)] * (d * d - 1)]
        )
        weights = reduce(np.kron, np.array(factors)) / d
        return float(np.sum(self.maps[0] * (self.maps[0] - reset), axis=0) @ weights)

    def _neighbour_figures(self, tensor: Array) -> dict[str, float]:
        """Follow the neighbour's coherence ρ_10 → c ρ_10, with the other qubit in 0 and in 1."""
        factors = []
        for sign in (1, -1):
            turn = tensor[0, :, 0, :] + sign * tensor[0, :, 3, :]
            factors.append(complex(turn[1, 1] + turn[2, 2], turn[2, 1] - turn[1, 2]) / 2)
        conditional = np.angle(factors[1] * factors[0].conjugate())
        phase = np.angle(factors[0] * np.exp(0.5j * conditional))
        dephasing = (1 - np.abs(factors).mean()) / 2
        return dict(zip(NEIGHBOUR, map(float, (phase, conditional, dephasing)), strict=True))


def _by_qubit(maps: Array, neighbour: int) -> Array:
    """Give a pair's maps the axes (branch, other out, neighbour out, other in, neighbour in)."""
    tensor = maps.reshape(-1, 4, 4, 4, 4)
    return tensor.transpose(0, 2, 1, 4, 3) if neighbour else tensor


def _map_figures(
    layout: Layout, elements: Array, error_bars: ErrorBars, name: str, ideal: _Ideal
) -> dict[str, tuple[float, float]]:
    if name in layout.fixed_gates:
        exact = ideal.figures(ideal.maps) | {"diamond_distance": 0.0}
        return {figure: (round(value, 12) + 0.0, 0.0) for figure, value in exact.items()}
    rows, shape = layout.gate_rows(name), ideal.maps.shape
    found = ideal.figures(elements[rows].reshape(shape))
    centre = np.array(list(found.values()))
    angles = np.array([figure.endswith("phase") for figure in found])

    def changes(flat: Array) -> Array:
        change = np.array(list(ideal.figures(flat.reshape(shape)).values())) - centre
        return np.where(angles, np.angle(np.exp(1j * change)), change)

    bars = np.linalg.norm(error_bars.deviations(changes, rows), axis=0)
    figures = {k: (float(v), float(bar)) for k, v, bar in zip(found, centre, bars, strict=True)}
    error = elements[rows].reshape(shape) - ideal.maps
    return figures | {"diamond_distance": _diamond(error, rows, error_bars)}


def _diamond(error: Array, rows: slice, error_bars: ErrorBars) -> tuple[float, float]:
    """Return half the diamond distance, and an error bar that holds its bias, as for a gate."""
    distance, slope = diamond_distance(error)
    noise = error_bars.deviations(lambda flat: flat, rows, np.eye(error.size))
    if not np.isfinite(noise).all():
        return distance, np.nan
    variances, vectors = np.linalg.eigh(noise.T @ noise)
    normals = np.random.default_rng(0).normal(size=(_PAIRS, error.size))
    draws = ((normals @ vectors * np.sqrt(variances.clip(0))) @ vectors.T).reshape(-1, *error.shape)
    doubled = np.mean([diamond_distance(error + draw)[0] for draw in (*draws, *-draws)])
    bias = distance - np.sqrt(max(2 * distance**2 - doubled**2, 0))
    return distance, float(np.hypot(np.linalg.norm(noise @ slope.ravel()), bias))
