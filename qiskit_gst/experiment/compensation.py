"""A transpiler pass that cancels measured coherent errors."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

from qiskit.circuit import ControlFlowOp
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from qiskit_gst.analysis.estimate import Estimate, derived
from qiskit_gst.core.checks import checked_qubits, instance
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.experiment.frame_changes import FrameChanges
from qiskit_gst.experiment.measured_gates import MeasuredGates
from qiskit_gst.experiment.scheduled_phases import beyond_frames, undo_scheduled_phases


@public
class CompensateErrors(TransformationPass):
    """Cancels the coherent errors of an estimate by changing ``rz`` alone. It adds no pulse.

    Run it last, on circuits of the device's own gates: later optimisation may undo it. Gates are
    matched by their ideal matrices, and those that were not measured pass through unchanged.

    Attributes:
        uncancelled: A sentence for each significant coherent error that the pass leaves, wholly
            or in some circuits. Printing the pass shows them, and a run puts them in the property
            set, as ``"uncancelled_errors"``.
    """

    @one_blas_thread()
    def __init__(self, estimate: Any, physical_qubits: Iterable[int] | None = None) -> None:
        """Work out the corrections.

        Args:
            estimate: An :class:`Estimate` of a qubit or pair. Or a device's: the ``ExperimentData``
                of GST experiments, a mapping from physical qubits or pairs to estimates, or a
                :class:`CrosstalkEstimate`.
            physical_qubits: For one estimate, the circuit's qubit that each of its qubits is.
                For a device's, the physical qubit that each of the circuit's is. By default, in
                both cases, qubit ``i`` is the circuit's qubit ``i``.
        """
        super().__init__()
        self._physical = None if physical_qubits is None else checked_qubits(physical_qubits)
        if hasattr(estimate, "artifacts"):
            estimate = _from_experiment(estimate)
        self._crosstalk = estimate if hasattr(estimate, "z_errors") else None
        if isinstance(estimate, Estimate):
            qubits = self._physical or tuple(range(estimate.target.num_qubits or 1))
            if why := _unusable(qubits, estimate):
                raise GSTError(f"Nothing can be compensated: {why}.")
            estimate, self._physical = {qubits: estimate}, None
        usable, skipped = ({}, []) if self._crosstalk is not None else _usable(estimate)
        self._gates = MeasuredGates(usable)
        left = self._gates.uncancelled if self._crosstalk is None else beyond_frames(estimate)
        self.uncancelled: tuple[str, ...] = (*skipped, *left)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the circuit with its ``rz`` changed."""
        physical = self._physical or range(dag.num_qubits())
        if len(physical) != dag.num_qubits():
            raise GSTError(
                f"The circuit has {dag.num_qubits()} qubits, but physical_qubits {len(physical)}."
            )
        self.property_set["uncancelled_errors"] = self.uncancelled
        if self._crosstalk is not None:
            return undo_scheduled_phases(dag, self._crosstalk, physical)
        return self._compensated(dag, physical)

    def _compensated(self, dag: DAGCircuit, physical: Sequence[int]) -> DAGCircuit:
        changes = FrameChanges(dag)
        spectators = _Spectators(changes, physical)
        for node in dag.topological_op_nodes():
            operation, qubits = node.op, tuple(dag.find_bit(bit).index for bit in node.qargs)
            if node.name == "rz":
                changes.keep_rz(node, qubits[0])
                continue
            own = tuple(physical[q] for q in qubits)
            gate = self._gates.match(operation, own)
            spectators.see(node.name, qubits, gate.spectators if gate else {})
            if isinstance(operation, ControlFlowOp):
                blocks = (self._compensated(circuit_to_dag(b), own) for b in operation.blocks)
                changes.keep(
                    node, qubits, operation.replace_blocks(list(map(dag_to_circuit, blocks)))
                )
            elif gate is None:
                changes.keep(node, qubits)
            elif len(qubits) == 1 and abs(gate.ideal[0, 1]) > 1e-9:
                changes.keep_pulse(node, qubits[0], gate.ideal, gate.real)
            else:
                for qubit, (before, _) in zip(qubits, gate.dressing, strict=True):
                    changes.undo(qubit, before)
                changes.keep(node, qubits)
                for qubit, (_, after) in zip(qubits, gate.dressing, strict=True):
                    changes.undo(qubit, after)
        spectators.see("barrier", tuple(range(dag.num_qubits())), {})
        return changes.finished()

    def __str__(self) -> str:
        if not self.uncancelled:
            return "CompensateErrors cancels every significant coherent error."
        return "\n  - ".join(["CompensateErrors leaves these errors:", *self.uncancelled])


class _Spectators:
    """The phases that pulses give to partners.

    An unscheduled circuit orders two qubits' instructions only at the steps that they share. So a
    phase is cancelled there, if the partner has rested since the last such step.
    """

    def __init__(self, changes: FrameChanges, physical: Sequence[int]) -> None:
        self._changes, self._places = changes, {qubit: q for q, qubit in enumerate(physical)}
        self._owed: dict[int, dict[int, float]] = defaultdict(dict)
        # The number and the qubits of the last step that each qubit shared.
        self._shared: dict[int, tuple[int, frozenset[int]]] = {}
        self._busy: dict[int, int] = {}
        self._since: dict[tuple[int, int], int] = {}
        self._count = 0

    def see(self, name: str, qubits: tuple[int, ...], phases: Mapping[int, float]) -> None:
        """Take note of the next instruction, and of its phases on physical qubits."""
        self._count += 1
        for partner, angle in phases.items():
            if (victim := self._places.get(partner)) is not None:
                step, among = self._shared.get(qubits[0], (0, frozenset([victim])))
                self._since.setdefault((qubits[0], victim), step if victim in among else 0)
                self._owed[victim][qubits[0]] = self._owed[victim].get(qubits[0], 0.0) + angle
        if len(qubits) > 1:
            step, among = self._count, frozenset(qubits)
            for victim in qubits:
                for driver in among.intersection(self._owed[victim]):
                    angle, since = self._owed[victim].pop(driver), self._since.pop((driver, victim))
                    # A qubit that has never been driven has no phase.
                    if 0 < self._busy.get(victim, 0) <= since:
                        self._changes.undo(victim, angle)
                self._shared[victim] = step, among
        if name not in ("barrier", "delay"):
            self._busy.update(dict.fromkeys(qubits, 0 if name == "measure" else self._count))


def _from_experiment(data: Any) -> Any:
    """Return the estimates of an ``ExperimentData`` by their qubits, or its crosstalk estimate."""

    def artifacts(part: Any) -> Iterator[Any]:
        yield from part.artifacts()
        for child in part.child_data():
            yield from artifacts(child)

    found: dict[tuple[int, ...], Estimate] = {}
    for artifact in artifacts(data.block_for_results()):
        if artifact.name == "crosstalk_estimate":
            return artifact.data
        if artifact.name == "gst_estimate":
            qubits = tuple(part.index for part in artifact.device_components)
            if found.setdefault(qubits, artifact.data) is not artifact.data:
                raise GSTError(
                    f"The data hold several estimates of the qubits {list(qubits)}. Give a mapping "
                    "from qubits to the estimates that are meant."
                )
    if not found:
        raise GSTError("The data hold no estimate. See data.status() and data.errors().")
    return found


def _usable(estimates: Any) -> tuple[dict[tuple[int, ...], Estimate], list[str]]:
    """Return the estimates that can be acted on, and a sentence for each other one."""
    if not isinstance(estimates, Mapping) or not estimates:
        raise GSTError(
            "estimate must be an Estimate, a CrosstalkEstimate, an ExperimentData, or a mapping "
            f"from physical qubits to estimates, not {estimates!r:.80}."
        )
    usable, skipped = {}, []
    for key, estimate in estimates.items():
        qubits = checked_qubits([key] if isinstance(key, Integral) else key)
        instance(estimate, Estimate, f"The estimate of {key}")
        if why := _unusable(qubits, estimate):
            skipped.append(f"The qubits {list(qubits)} are left as they are: {why}.")
            warn(skipped[-1])
        else:
            usable[qubits] = estimate
    return usable, skipped


def _unusable(qubits: tuple[int, ...], estimate: Estimate) -> str:
    """Say why an estimate is not to be acted on. Refuse one that cannot be on ``qubits``."""
    width = estimate.target.num_qubits
    if width not in (1, 2):
        raise GSTError(
            "CompensateErrors takes estimates of one qubit or two, not of dimension "
            f"{estimate.target.dimension}."
        )
    if width != len(qubits):
        raise GSTError(f"An estimate of {width} qubit(s) cannot be placed on {list(qubits)}.")
    support = derived(estimate).support
    if not support.responsive:
        return "the counts barely tell one prepared state from another"
    return "" if support.converged else "the fit did not converge"
