import pickle
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import ECRGate, IGate, RZGate, SXGate, UnitaryGate, XGate
from qiskit.quantum_info import Operator, Statevector, random_unitary
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error

from qiskit_gst import (
    CrosstalkSimulator,
    Dataset,
    Design,
    DeviceTomography,
    GateSet,
    GateSetTomography,
    GSTError,
    GSTWarning,
    fit,
    simulate,
)
from qiskit_gst.crosstalk.simulated.physics import Physics
from qiskit_gst.experiment.compensation import CompensateErrors
from tests.assessment.planted import device, phased_cz, pulse, setting, turn
from tests.crosstalk.planted import Described, Planted, chain, programme_for
from tests.gate_sets import exact_counts

QUARTER = np.pi / 2
SX = [pulse(QUARTER, 0.05, 0.02), pulse(QUARTER, -0.02, -0.04)]
PAIR = {("sx", 0): SX[0], ("sx", 1): SX[1], ("cz", 0, 1): phased_cz(0, 0.03, -0.05)}


def measured(name, unitaries, depth, shots=1000, **options):
    target, fixed, design = setting(name, depth)
    counts = simulate(device(name, unitaries), design, shots, seed=0)
    return fit(counts, target, fixed_gates=fixed, **options).with_error_bars("model")


def on_pair(first, second, **others):
    return {"sx_0": np.kron(np.eye(2), first), "sx_1": np.kron(second, np.eye(2)), **others}


@cache
def pair():
    return measured("ibm-cz", on_pair(*SX, cz=PAIR["cz", 0, 1]), 32)


def played(circuit, real):
    """Return the circuit that a device runs, whose gates are `real` by name and qubits."""
    result = QuantumCircuit(circuit.num_qubits)
    for step in circuit.data:
        qubits = [circuit.find_bit(bit).index for bit in step.qubits]
        matrix = real.get((step.name, *qubits))
        result.append(step.operation if matrix is None else UnitaryGate(matrix), qubits)
    return result


def output_error(ideal, circuit, real):
    wanted, found = Statevector(ideal), Statevector(played(circuit, real))
    return np.abs(wanted.probabilities() - found.probabilities()).sum() / 2


def random_circuit(width, seed, entangler="cz", layers=10):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(width)
    for _ in range(layers):
        for q in range(width):
            for name in ("sx", "x", "sx") if entangler == "x" else ("sx", "sx"):
                circuit.rz(rng.uniform(-np.pi, np.pi), q)
                getattr(circuit, name)(q)
        circuit.barrier() if width == 1 else getattr(circuit, entangler)(0, 1)
    return circuit


def pulses(circuit):
    """Return everything but rz, on each qubit."""
    steps = [step for step in circuit.data if step.name != "rz"]
    return [[(s.name, s.qubits, s.params) for s in steps if q in s.qubits] for q in circuit.qubits]


def gain(compensate, circuits, real):
    errors = []
    for circuit in circuits:
        changed = compensate(circuit)
        assert pulses(changed) == pulses(circuit)
        errors.append([output_error(circuit, each, real) for each in (circuit, changed)])
    return np.divide(*np.mean(errors, axis=0))


def test_the_output_error_of_random_circuits_falls_tenfold():
    compensate = CompensateErrors(pair())
    assert gain(compensate, [random_circuit(2, seed) for seed in range(10)], PAIR) > 10
    assert compensate.uncancelled == ()


def test_a_directed_gate_is_matched_one_way_round():
    real = PAIR | {("ecr", 0, 1): turn(IZ=0.04, ZI=-0.03) @ ECRGate().to_matrix() @ turn(ZI=0.02)}
    estimate = measured("ibm-ecr", on_pair(*SX, ecr=real["ecr", 0, 1]), 1, 10**6, model="TP")
    compensate = CompensateErrors(estimate)
    assert gain(compensate, [random_circuit(2, seed, "ecr") for seed in range(5)], real) > 10
    backwards = QuantumCircuit(2)
    backwards.ecr(1, 0)
    assert compensate(backwards) == backwards


def test_physical_qubits_place_the_estimate_and_the_rest_passes_through():
    small = random_circuit(2, 0)
    wide, alone = QuantumCircuit(4).compose(small, [3, 1]), QuantumCircuit(4)
    alone.sx(0), alone.rz(0.3, 0), alone.cz(0, 3), alone.h(1), alone.x(3)
    alone.append(Gate("opaque", 1, []), [1])
    compensate = CompensateErrors(pair(), [3, 1])
    expected = QuantumCircuit(4).compose(CompensateErrors(pair())(small), [3, 1])
    assert compensate(wide) == expected
    assert compensate(alone) == alone
    # A device's estimates stay on their qubits, and physical_qubits then places the circuit.
    assert CompensateErrors({(3, 1): pair()}, [3, 1])(small) == CompensateErrors(pair())(small)


def test_a_run_of_pulses_cancels_an_over_rotation_and_the_pass_says_what_is_left():
    sx, x = pulse(QUARTER + 0.03, 0.02), pulse(np.pi, 0, 0.04)
    estimate = measured("ibm", {"sx": sx, "x": x, "id": turn(Z=0.01)}, 256)
    compensate, real = CompensateErrors(estimate), {("sx", 0): sx, ("x", 0): x}
    circuits = []
    for seed in range(20):
        circuit = QuantumCircuit(1)
        circuit.unitary(random_unitary(2, seed=seed), 0)
        circuits.append(transpile(circuit, basis_gates=["sx", "rz"]))
    assert gain(compensate, circuits, real) > 30
    flip = QuantumCircuit(1)
    flip.barrier(), flip.x(0), flip.barrier()
    assert gain(compensate, [each.compose(flip).compose(each) for each in circuits], real) > 30
    ramsey = QuantumCircuit(1)
    ramsey.sx(0), [ramsey.id(0) for _ in range(100)], ramsey.sx(0)
    assert gain(compensate, [ramsey], real | {("id", 0): turn(Z=0.01)}) > 30
    (line,) = compensate.uncancelled
    assert "sx over-rotates by" in line and "only within runs" in line and line in str(compensate)


def test_what_rz_cannot_cancel_is_named_and_the_gauge_changes_nothing():
    estimate = measured("ibm", {"x": pulse(np.pi + 0.02, 0.01, 0.03), "sx": SX[0]}, 64)
    manager = PassManager([CompensateErrors(estimate)])
    circuit = random_circuit(1, 0, "x")
    changed = manager.run(circuit)
    left = manager.property_set["uncancelled_errors"]
    assert [line.split(" by ")[0].split(" of ")[0] for line in left] == [
        "Qubit 0: x over-rotates",
        "Qubit 0: x has an axis tilt",
    ]
    other = CompensateErrors(estimate.with_gauge("relative to x"))(circuit)
    assert Operator(other).equiv(Operator(changed), atol=1e-6)


def test_a_resting_partner_gets_its_phase_back_and_a_conditional_phase_is_left():
    sx, cz = turn(IX=QUARTER, ZI=0.04), phased_cz(0.06, 0, 0)
    compensate = CompensateErrors(measured("ibm-cz", {"sx_0": sx, "cz": cz}, 1, 10**5, model="TP"))
    assert any("conditional phase" in line for line in compensate.uncancelled)
    circuit = QuantumCircuit(2)
    circuit.sx(1), circuit.barrier(), [circuit.sx(0) for _ in range(8)], circuit.barrier()
    circuit.sx(1)
    added = [
        s.operation.params[0]
        for s in compensate(circuit).data
        if s.name == "rz" and s.qubits[0] == circuit.qubits[1]
    ]
    assert sum(added) == pytest.approx(-0.32, abs=0.04)


def test_parameters_measurements_and_control_flow():
    angle, compensate = Parameter("a"), CompensateErrors(pair())
    circuit = QuantumCircuit(2, 1, name="kept", metadata={"k": 1})
    circuit.sx(0), circuit.rz(angle, 0), circuit.sx(0), circuit.cz(1, 0), circuit.sx(0)
    bound = circuit.assign_parameters([1.0])
    changed = compensate(circuit)
    assert (changed.name, changed.metadata) == ("kept", {"k": 1})
    real = PAIR | {("cz", 1, 0): phased_cz(0, -0.05, 0.03)}
    error = output_error(bound, changed.assign_parameters([1.0]), real)
    assert error < output_error(bound, bound, real) / 10
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.sx(1)
    (block,) = next(s for s in compensate(circuit).data if s.name == "if_else").operation.blocks
    assert [step.name for step in block.data] == ["rz", "sx", "rz"]
    assert block.data[0].operation.params[0] == pytest.approx(0.02, abs=2e-3)


@pytest.mark.slow
def test_a_whole_device_from_its_experiment_data():
    noise, real = NoiseModel(basis_gates=["sx", "x", "rz", "id"]), {}
    for qubit, sx in zip((0, 2), SX, strict=True):
        real["sx", qubit] = sx = pulse(QUARTER, 0.05 - 0.04 * qubit)
        noise.add_quantum_error(coherent_unitary_error(sx @ pulse(-QUARTER)), "sx", [qubit])
    experiment = DeviceTomography([0, 2], backend=AerSimulator(noise_model=noise), max_depth=8)
    compensate = CompensateErrors(experiment.run(seed_simulator=0, shots=4000))
    assert gain(compensate, [random_circuit(3, seed) for seed in range(5)], real) > 10


def test_estimates_that_cannot_be_acted_on_are_refused():
    target, fixed, design = setting("ibm", 2)
    rng = np.random.default_rng(0)
    tosses = {
        s: dict(zip("01", rng.multinomial(100, [0.5, 0.5]), strict=True)) for s in design.sequences
    }
    with pytest.warns(GSTWarning):
        dead = fit(Dataset(tosses), target, fixed_gates=fixed, model="TP")
    with pytest.raises(GSTError, match="barely tell"):
        CompensateErrors(dead)
    with pytest.warns(GSTWarning, match=r"qubits \[4\] are left"):
        assert "[4]" in CompensateErrors({4: dead, (0, 1): pair()}).uncancelled[0]
    qutrit, _, design = setting("qutrit", 1)
    for wrong, options, words in (
        (fit(exact_counts(qutrit, design.sequences), qutrit, model="TP"), {}, "dimension 3"),
        (pair(), {"physical_qubits": [0]}, "cannot be placed"),
        ({0: "estimate"}, {}, "Estimate"),
        (pair().gate_set, {}, "must be an Estimate"),
    ):
        with pytest.raises(GSTError, match=words):
            CompensateErrors(wrong, **options)


def test_a_crosstalk_estimate_cancels_detuning_and_the_shifts_of_neighbours():
    backend, detuning = Described(chain(3)), {0: 60e3, 1: -80e3, 2: 50e3}
    physics = Physics(
        detuning=detuning,
        zz={(1, 2): 100e3},
        fields={("sx", (0,)): {1: (0, 0, 0.02)}, ("cz", (0, 1)): {2: (0, 0, 0.02)}},
        readout=dict.fromkeys(range(3), (0.005, 0.005)),
    )
    estimate = Planted(programme_for(backend, depth=32, share=0.3), physics).estimate(0)
    simulator = CrosstalkSimulator(
        backend,
        detuning=detuning,
        zz=physics.zz,
        drive_crosstalk={(0, 1): 0.02},
        reported_noise=False,
    )
    # Qubit 2 rests, so its ZZ is a detuning of qubit 1, which waits while qubit 0 is driven.
    ramsey = QuantumCircuit(3, 1)
    ramsey.sx(1), ramsey.barrier(0, 1), [ramsey.sx(0) for _ in range(16)], ramsey.barrier(0, 1)
    ramsey.delay(4, 1, "us"), ramsey.rz(QUARTER, 1), ramsey.sx(1), ramsey.measure(1, 0)
    compensate = CompensateErrors(estimate)
    result = simulator.run([ramsey, compensate(ramsey)], shots=10**5, seed_simulator=0).result()
    plain, mended = (abs(counts["1"] / 10**5 - 0.5) for counts in result.get_counts())
    assert mended < plain / 10
    assert pulses(compensate(ramsey)) == pulses(ramsey)
    assert [line.split(" of ")[0] for line in compensate.uncancelled] == ["Qubits 1, 2: a ZZ"]
    with ramsey.if_test((0, 1)):
        ramsey.sx(0)
    with pytest.raises(GSTError, match="timing"):
        compensate(ramsey)


def test_a_gate_of_several_instructions_does_not_pass_for_one_with_its_matrix():
    noise = NoiseModel(basis_gates=["sx", "x", "rz", "id"])
    for name, angle in (("x", 0.05), ("id", 0.01)):
        noise.add_all_qubit_quantum_error(coherent_unitary_error(turn(Z=angle)), name)
    two, wait = QuantumCircuit(1), QuantumCircuit(1)
    two.sx([0, 0])
    wait.id([0] * 10)
    gates = {"sx": SXGate(), "rz": RZGate(QUARTER), "two": two, "pi": XGate(), "wait": wait}
    experiment = GateSetTomography([0], gates, AerSimulator(noise_model=noise), max_depth=8)
    experiment.analysis.set_options(plot=False)
    estimate = experiment.run(seed_simulator=0).block_for_results().artifacts("gst_estimate").data
    flip, idle = QuantumCircuit(1), QuantumCircuit(1)
    flip.sx(0), flip.barrier(), flip.x(0), flip.barrier(), flip.sx(0), flip.rz(1, 0), flip.sx(0)
    idle.id(0)
    real = {("x", 0): turn(Z=0.05) @ XGate().to_matrix()}
    for found in (estimate, pickle.loads(pickle.dumps(estimate))):
        compensate = CompensateErrors(found)
        assert gain(compensate, [flip], real) > 5
        assert compensate(idle) == idle
        (left,) = compensate.uncancelled
        assert "wait has a detuning" in left and "several instructions" in left


def test_gates_that_only_their_matrix_could_tell_apart_are_named():
    gates = {"sx": SXGate(), "rz": RZGate(QUARTER), "short": IGate(), "long": IGate()}
    target = GateSet.ideal(gates)
    design = Design.create(target, max_depth=2, fixed_gates=["rz"])
    counts = simulate(target.with_noise(spam_error=0.02), design, 1000, seed=0)
    assert "taken to be 'short'" in str(CompensateErrors(fit(counts, target, fixed_gates=["rz"])))
