"""Extended linear GST: least squares between powers of germs and their linear estimates."""

from collections.abc import Iterator

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.sequences import GateSequence, Word, sequence_key
from qiskit_gst.estimation.linear import Inversion, frequency_matrix
from qiskit_gst.estimation.objectives import LeastSquares
from qiskit_gst.estimation.optimization import Optimization
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.layout import Layout
from qiskit_gst.models.catalog import Model, parameter_space


def extended_linear(problem: Problem, inversion: Inversion) -> tuple[Array, bool]:
    """Return the eLGST estimate in the gauge of ``inversion``, and whether it converged.

    Instruments keep their linear estimate.
    """
    layout = problem.layout
    estimates = dict(_base_estimates(problem, inversion))
    if not any(power > 1 for _, power in estimates):
        raise GSTError(
            "eLGST needs every pair of fiducials around each repeated germ, and no repeated germ "
            "has them here. Use a design without pair reduction, or another estimator."
        )
    # With the basis vectors as states and effects, a circuit's "probabilities" are matrix entries.
    units = np.eye(layout.width)
    states = [f"\0{k}" for k in range(layout.width)]
    gates = {**layout.unpack(inversion.elements).gates, **inversion.extra_gates}
    gates = {name: gate for name, gate in gates.items() if name not in layout.target.instruments}
    frame = dict(zip(states, units, strict=True))
    probe = Layout(GateSet(gates, frame, {"\0": frame}))
    space = parameter_space(Model("full", spam="ideal"), probe)
    parameters, converged = space.parameters(probe.ideal), True
    lengths = {base: (len(base[0]) * base[1] - 1).bit_length() for base in estimates}
    for stage in sorted(set(lengths.values())):
        bases = [base for base in estimates if lengths[base] <= stage]
        table = CircuitTable.compile(probe, (GateSequence((s,), *b) for b in bases for s in states))
        observed = np.concatenate([estimates[base].T for base in bases])
        objective = LeastSquares(observed, np.ones_like(observed))
        solution = Optimization(space, table, objective).run(parameters, 1e-8)
        parameters, converged = solution.parameters, solution.converged
    fitted = probe.unpack(space.elements(parameters)).gates
    elements = inversion.elements.copy()
    for name in fitted.keys() & layout.free_gates:
        elements[layout.gate_rows(name)] = fitted[name].ravel()
    return elements, converged


def _base_estimates(
    problem: Problem, inversion: Inversion
) -> Iterator[tuple[tuple[Word, int], Array]]:
    """Yield the linear estimate of each base circuit that has all its fiducial pairs."""
    rows = {sequence_key(sequence): row for row, sequence in enumerate(problem.sequences)}
    gates = problem.layout.target.gates.keys() - problem.layout.target.instruments.keys()
    bases = {(s.germ, s.power) for s in problem.sequences if s.germ} | {((g,), 1) for g in gates}
    # A circuit that is written out hides its base's last few repeats among the fiducials' gates.
    bases |= {(germ, power + shift) for germ, power in bases if power > 4 for shift in (-1, 1)}
    pairs = [(prep, meas) for meas in inversion.meas for prep in inversion.preps]
    for germ, power in sorted(bases):
        found = []
        for prep, meas in pairs:
            if (row := rows.get(sequence_key(GateSequence(prep, germ, power, meas)))) is None:
                break
            found.append(row)
        if len(found) == len(pairs) and gates >= set(germ):
            observed = frequency_matrix(problem, np.reshape(found, (len(inversion.meas), -1)))
            yield (germ, power), inversion.left @ observed @ inversion.right
