"""The circuits are valid for the backend, and play exactly the designed gates."""

import json
from collections import Counter

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import Delay, Gate, Parameter, QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, HGate, RXGate, RYGate, RZGate, SXGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, random_unitary
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime import RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from qiskit_gst import Design, GateSequence, GateSet, GateSetTomography, GSTError
from qiskit_gst.devices.native import Processor, as_circuit, as_steps
from tests.experiment.simulators import aer, fake, layer, played_gates

XY = {"Gx": RXGate(np.pi / 2), "Gy": RYGate(np.pi / 2)}


def sequence_of(circuit):
    return GateSequence(*circuit.metadata["gst_sequence"])


def native(gate, backend="torino", qubits=(0,)):
    return Processor(fake(backend).target, qubits).layer("mine", gate).steps


def names(steps):
    return [operation.name for operation, _ in steps]


@pytest.mark.parametrize("qubits", [(2,), (1, 2), (2, 1)])
@pytest.mark.parametrize("name", ["sherbrooke", "torino", "fez"])
def test_circuits_are_native_and_hold_the_designed_gates(name, qubits):
    backend = fake(name)
    experiment = GateSetTomography(qubits, backend=backend, max_depth=4)
    experiment.set_transpile_options(optimization_level=3, basis_gates=["u", "cx"])
    circuits = experiment._transpiled_circuits()
    assert Counter(map(sequence_of, circuits)) == Counter(experiment.design.sequences)
    for circuit in circuits[:150]:
        assert is_isa_circuit(circuit, backend.target) == ""
        sequence = sequence_of(circuit)
        expected = [
            (operation.name, tuple(qubits[wire] for wire in wires))
            for gate in sequence
            for operation, wires in as_steps(experiment.gates[gate])
        ]
        assert played_gates(circuit) == expected
        assert circuit.count_ops().get("barrier", 0) == len(sequence)
        measured = [circuit.find_bit(i.qubits[0]).index for i in circuit.data[-len(qubits) :]]
        assert measured == list(qubits)


def test_default_gates_follow_the_backend():
    assert list(GateSetTomography([0]).gates) == ["sx", "x", "rz", "id"]
    assert list(GateSetTomography([0], backend=aer(NoiseModel())).gates) == ["sx", "rz", "id"]
    for qubits, wires in [((1, 0), (0, 1)), ((0, 1), (1, 0))]:
        experiment = GateSetTomography(qubits, backend=fake("sherbrooke"))
        assert list(experiment.gates) == ["sx_0", "sx_1", "rz_0", "rz_1", "ecr"]
        assert as_steps(experiment.gates["ecr"]) == [(ECRGate(), wires)]
        assert experiment.fixed_gates == ("rz_0", "rz_1")


def test_a_simulators_entangler_points_where_its_noise_is():
    model = NoiseModel()
    model.add_quantum_error(depolarizing_error(0.01, 2), "cx", [1, 0])
    assert as_steps(GateSetTomography([0, 1], backend=aer(model)).gates["cx"])[0][1] == (1, 0)


def test_a_plain_simulator_translates_an_entangler_outside_its_models_basis():
    experiment = GateSetTomography([0, 1], {"cz": CZGate()}, aer(NoiseModel()))
    assert set(names(experiment._plans[0].layers["cz"].steps)) == {"rz", "sx", "cx"}


def test_noise_on_rz_is_never_held_fixed_by_default():
    assert GateSetTomography([0], backend=aer()).fixed_gates == ()
    model = NoiseModel.from_backend(fake("manila"))
    assert GateSetTomography([0], backend=aer(model)).fixed_gates == ("rz",)
    model.add_quantum_error(depolarizing_error(0.01, 1), "rz", [0])
    assert GateSetTomography([0], backend=aer(model)).fixed_gates == ()


def test_the_scheduler_finds_no_gap_to_fill():
    backend = fake("sherbrooke")
    gate = layer(2, ("h", 0), ("sx", 0), ("ecr", 0, 1), ("sx", 1), ("delay", 0.1, 1, "us"))
    steps = native(gate, "sherbrooke", (1, 0))
    assert all(op.duration % 16 == 0 for op, _ in steps if op.name == "delay")
    circuit = as_circuit(steps, 2)
    assert Operator(circuit).equiv(gate)
    scheduled = transpile(
        circuit, backend, initial_layout=[1, 0], optimization_level=0, scheduling_method="alap"
    )

    def waits(circuit, qubit):
        steps = as_steps(circuit)
        return sum(op.duration for op, wires in steps if op.name == "delay" and wires == (qubit,))

    assert [waits(scheduled, 1), waits(scheduled, 0)] == [waits(circuit, 0), waits(circuit, 1)]
    assert waits(circuit, 1) == 2 * 256 + 448


def test_only_a_pulse_gives_the_partner_a_delay():
    assert native(layer(2, ("sx", 1)), qubits=(0, 1)) == ((SXGate(), (1,)), (Delay(8), (0,)))
    assert names(native(layer(2, ("rz", 1.0, 1)), qubits=(0, 1))) == ["rz"]


def test_nothing_inside_a_composite_gate_is_merged():
    inner = layer(1, ("sx", 0), ("sx", 0), ("id", 0), ("x", 0), ("x", 0))
    inner.name = "x"
    for gate in (inner, inner.to_gate()):
        assert names(native(gate)) == ["sx", "sx", "id", "x", "x"]


@pytest.mark.parametrize(
    ("gate", "pulses"),
    [(HGate(), 1), (RXGate(np.pi / 2), 1), (random_unitary(2, seed=1), 2), (RYGate(1e-7), 2)],
)
def test_other_gates_are_translated_exactly(gate, pulses):
    steps = native(gate)
    assert names(steps).count("sx") == pulses
    assert Operator(as_circuit(steps, 1)).equiv(gate, atol=1e-9)


@pytest.mark.parametrize("qubits", [(0, 1), (1, 0)])
@pytest.mark.parametrize(
    "gate", [layer(2, ("cx", 0, 1)), layer(2, ("swap", 0, 1)), random_unitary(4, seed=2)]
)
def test_two_qubit_circuits_are_translated_in_the_backends_direction(gate, qubits):
    steps = native(gate, "sherbrooke", qubits)
    assert Operator(as_circuit(steps, 2)).equiv(gate)
    assert {tuple(qubits[w] for w in wires) for op, wires in steps if op.name == "ecr"} == {(1, 0)}


def test_circuits_are_shuffled_by_the_seed_and_fresh():
    design = Design.create(GateSet.ideal(XY), max_depth=16)

    def order(seed):
        return [sequence_of(c) for c in GateSetTomography([0], design=design, seed=seed).circuits()]

    assert order(None) == order(None) != order(1) == order(1)
    depths = [sequence.depth for sequence in order(1)]
    assert abs(np.corrcoef(depths, range(len(depths)))[0, 1]) < 3 / np.sqrt(len(depths))
    experiment = GateSetTomography([7], XY, max_depth=2)
    experiment.circuits()[0].metadata = {}
    first = experiment.circuits()[0]
    assert first.num_qubits == 1
    assert json.loads(json.dumps(first.metadata, cls=RuntimeEncoder)) == first.metadata != {}


def test_max_depth_is_an_experiment_option():
    experiment = GateSetTomography([0], XY)
    assert max(s.depth for s in experiment.design.sequences) == 256
    experiment.set_experiment_options(max_depth=8)
    assert max(sequence_of(c).depth for c in experiment.circuits()) == 8
    with pytest.raises(GSTError, match="max_dept'"):
        experiment.set_experiment_options(max_dept=8)


def test_the_expected_errors_of_layers_match_the_backends_noise_model():
    backend = fake("manila")
    experiment = GateSetTomography([2, 1], backend=backend)
    simulated = GateSetTomography([2, 1], backend=aer(NoiseModel.from_backend(backend)))
    errors = experiment._plans[0].gate_errors
    assert errors == pytest.approx(simulated._plans[0].gate_errors, rel=1e-3)
    assert errors["cx"] == pytest.approx(backend.target["cx"][2, 1].error)


def test_a_qubit_that_the_properties_mark_as_faulty_is_refused():
    backend = FakeManilaV2()
    backend._set_props_dict_from_json()
    entry = backend._props_dict["qubits"][3][0] | {"name": "operational", "unit": "", "value": 0}
    backend._props_dict["qubits"][3].append(entry)
    with pytest.raises(GSTError, match=r"Qubit 3 .* faulty"):
        GateSetTomography([3], backend=backend)


def unbound():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    return circuit


@pytest.mark.parametrize(
    ("qubits", "backend", "options", "cause"),
    [
        ([0, 5], "sherbrooke", {}, "not coupled"),
        ([0, 5], "sherbrooke", {"gates": {"a": layer(2, ("sx", 0))}}, "not coupled"),
        ([6, 5], "sherbrooke", {}, "faulty"),
        ([127], "sherbrooke", {}, "no qubit 127"),
        ([0, 1], "sherbrooke", {"gates": {"ecr": ECRGate()}}, "other direction"),
        ([0, 1], "sherbrooke", {"gates": {"cz": CZGate()}}, "has no cz"),
        ([0], "sherbrooke", {"gates": {"wait": Delay(3)}}, "rounds to zero"),
        ([0], None, {"gates": {"cx": CXGate()}}, "width"),
        ([0], None, {"gates": {"a": Gate("opaque", 1, [])}}, "not a unitary"),
        ([0], None, {"gates": {"a": unbound()}}, "not a unitary"),
        ([0], None, {"gates": {}}, "non-empty"),
        ([0, 1, 2], None, {}, "limit is two qubits"),
        ([0, 0], None, {}, "distinct"),
        (0, None, {}, "list"),
        ([0], None, {"fixed_gates": ["z"]}, "Unknown gate"),
        ([0], None, {"max_depth": 0}, "max_depth"),
        ([0], None, {"seed": -1}, "seed"),
        ([0], None, {"depth": 4}, "Unknown option"),
        ([0], None, {"design": "lean"}, "Design"),
    ],
)
def test_bad_input_is_refused_at_once(qubits, backend, options, cause):
    with pytest.raises(GSTError, match=cause):
        GateSetTomography(qubits, backend=backend and fake(backend), **options)


def test_gates_that_cannot_be_built_are_refused():
    backend = GenericBackendV2(2, basis_gates=["rz", "x", "cx"], seed=0)
    with pytest.raises(GSTError, match="no sx"):
        GateSetTomography([0], backend=backend)
    with pytest.raises(GSTError, match="cannot be built"):
        GateSetTomography([0], XY, backend=backend)


def test_a_design_must_be_for_the_same_gates():
    design = Design.create(GateSet.ideal(XY), max_depth=2)
    with pytest.raises(GSTError, match="different unitary"):
        GateSetTomography([0], XY | {"Gy": RZGate(np.pi / 2)}, design=design)
    with pytest.raises(GSTError, match="not both"):
        GateSetTomography([0], XY, design=design, max_depth=4)
    with pytest.raises(GSTError, match="design is for the gates"):
        GateSetTomography([0], {"h": HGate()}, design=design)
