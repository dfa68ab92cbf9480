"""Joining the fits of pairs that share qubits, so that each qubit has one value.

Each fit is a Gaussian likelihood. Messages about the shared qubits pass between them until they
agree, which takes a time linear in the device. The means are then those of one joint fit. So
are the error bars on a device without loops, and loops of several couplers hardly change them.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.crosstalk.pair_fit import PairFit, solved
from qiskit_gst.crosstalk.pair_model import PER_QUBIT, ZZ, qubit_prior

_WIRES = slice(0, PER_QUBIT), slice(PER_QUBIT, ZZ)
_MOST_SWEEPS, _SETTLED = 100, 1e-6


def _system(fit: PairFit, prior: Array) -> Array:
    """Return [Λ | η] of the counts and of the prior on what only this pair has."""
    own = prior.copy()
    own[:ZZ, :ZZ] = 0
    return np.column_stack([fit.information + own, fit.score + fit.information @ fit.theta])


def _marginal(system: Array, kept: slice, dropped: slice) -> Array:
    columns = np.r_[kept, -1]
    through = solved(system[dropped, dropped], system[dropped][:, columns])
    return system[kept][:, columns] - system[kept, dropped] @ through


def _with(system: Array, wire: int, belief: Array) -> Array:
    system = system.copy()
    system[_WIRES[wire], np.r_[_WIRES[wire], -1]] += belief
    return system


def joined(
    qubits: Mapping[int, tuple[int, ...]], fits: Mapping[int, PairFit], priors: Mapping[int, Array]
) -> dict[int, tuple[PairFit, Array]]:
    """Return each region's fit, moved to the joint solution, and its covariance there.

    Args:
        qubits: Each region's two qubits.
        fits: Each region's fit by itself.
        priors: The precision of each one's prior.
    """
    systems = {k: _system(fit, priors[k]) for k, fit in fits.items()}
    shared = {k: _marginal(s, slice(0, ZZ), slice(ZZ, len(s))) for k, s in systems.items()}
    prior = np.column_stack([qubit_prior(), np.zeros(PER_QUBIT)])
    messages: dict[int, dict[int, Array]] = defaultdict(dict)

    def others(k: int, wire: int) -> Array:
        return sum((m for sender, m in messages[qubits[k][wire]].items() if sender != k), prior)

    means: dict[int, Array] = {}
    for sweep in range(_MOST_SWEEPS):
        for k in list(fits)[:: -1 if sweep % 2 else 1]:
            for wire in (0, 1):
                informed = _with(shared[k], 1 - wire, others(k, 1 - wire))
                messages[qubits[k][wire]][k] = _marginal(informed, _WIRES[wire], _WIRES[1 - wire])
        moved = 0.0
        for qubit, own in messages.items():
            belief = sum(own.values(), prior)
            mean = solved(belief[:, :-1], belief[:, -1])
            change, means[qubit] = mean - means.get(qubit, 0), mean
            moved = max(moved, float(change @ belief[:, :-1] @ change))
        if moved < _SETTLED:
            break
    found = {}
    for k, fit in fits.items():
        system = _with(_with(systems[k], 0, others(k, 0)), 1, others(k, 1))
        covariance = solved(system[:, :-1], np.eye(len(system)))
        found[k] = _moved(fit, priors[k], solved(system[:, :-1], system[:, -1]), covariance)
    return found


def _moved(fit: PairFit, prior: Array, theta: Array, covariance: Array) -> tuple[PairFit, Array]:
    """Bring the test up to date, so that it also asks whether the pair agrees with the others."""
    information = fit.information
    regained = np.trace(solved(information + prior, information)) - np.vdot(covariance, information)
    moments = {"dof": fit.dof + regained, "variance": fit.variance + 2 * regained}
    return replace(fit.moved(theta), **moments), covariance
