import re
import warnings
from itertools import product

import numpy as np
import pytest
from qiskit.circuit.library import CXGate, ECRGate, RZZGate, XGate
from qiskit.quantum_info import random_unitary
from scipy.linalg import expm

from qiskit_gst import GateSequence, GateSet, GSTError, GSTWarning, fit, simulate
from qiskit_gst.assessment.knobs import knobs_of
from qiskit_gst.core.basis import hamiltonian_generators
from qiskit_gst.forward.layout import Layout
from tests.assessment.planted import (
    device,
    phased_cz,
    pulse,
    setting,
    tables,
    thermal,
    transfer,
    turn,
)
from tests.gate_sets import RX, ibm_pair, target_and_fixed, with_errors

PI, QUARTER = np.pi, np.pi / 2
CX, ECR = CXGate().to_matrix(), ECRGate().to_matrix()
# The gate set, its wrong gates, and the knobs that say so.
PLANTED = {
    "phase of x": ("ibm", {"x": pulse(PI, 0, 0.02)}, {("x", "phase"): 0.02}),
    "four knobs": (
        "ibm",
        {"sx": pulse(QUARTER + 0.01, 0.03), "x": pulse(PI, 0, -0.02), "id": turn(Z=0.002)},
        {
            ("sx", "angle"): 0.01,
            ("sx", "tilt"): 0.03,
            ("x", "phase"): -0.02,
            ("id", "detuning"): 0.002,
        },
    ),
    "zz on cx": ("ibm-cx", {"cx": turn(ZZ=0.04) @ CX}, {("cx", "zz"): 0.04}),
    "static zz": (
        "ibm-cz",
        {"sx_0": turn(IX=QUARTER, ZZ=0.02), "sx_1": turn(XI=QUARTER, ZZ=0.02)},
        {("sx_0", "zz"): 0.02, ("sx_1", "zz"): 0.02},
    ),
    "phases of cz": (
        "ibm-cz",
        {"cz": phased_cz(0.04, 0.03, -0.02)},
        {("cz", "conditional_phase"): 0.04, ("cz", "phase_0"): 0.03, ("cz", "phase_1"): -0.02},
    ),
}
OTHERS = {
    "no z axis": (
        "xy",
        {"y": pulse(QUARTER - 0.2, 0, QUARTER + 0.3)},
        {("y", "angle"): -0.2, ("y", "phase"): 0.3},
    ),
    "tilt of x": ("ibm", {"x": pulse(PI + 0.1, -0.2)}, {("x", "angle"): 0.1, ("x", "tilt"): -0.2}),
    "spectator": (
        "ibm-cz",
        {"sx_1": turn(XI=QUARTER, IZ=0.01, IY=0.02)},
        {("sx_1", "spectator_phase"): 0.01, ("sx_1", "spectator_y"): 0.02},
    ),
    "echoed": (
        "ibm-ecr",
        {"ecr": turn(XZ=-QUARTER / 2 - 0.02) @ turn(IX=PI) @ turn(XZ=QUARTER / 2 + 0.02)},
        {("ecr", "angle"): 0.04},
    ),
    "phase of ecr": (
        "ibm-ecr",
        {"ecr": turn(ZI=0.1) @ ECR @ turn(ZI=-0.1)},
        {("ecr", "drive_phase_1"): 0.1},
    ),
    "ms": ("molmer-sorensen", {"ms": turn(XX=QUARTER + 0.05)}, {("ms", "angle"): 0.05}),
}


def wrong(lab):
    return {(k.gate, k.name): value for k, value, _ in lab.knobs() if abs(value) > 1e-9}


@pytest.mark.parametrize("case", [*PLANTED, *OTHERS])
def test_planted_knobs_come_out_exactly_and_no_others(case):
    name, gates, knobs = (PLANTED | OTHERS)[case]
    lab = tables(device(name, gates), *target_and_fixed(name))
    assert wrong(lab) == pytest.approx(knobs, abs=1e-9)
    assert sum(lab.findings().kind == "coherent") == len(knobs)


@pytest.mark.parametrize(
    "case",
    [k if v[0] == "ibm" else pytest.param(k, marks=pytest.mark.slow) for k, v in PLANTED.items()],
)
def test_planted_knobs_come_out_of_counts_with_a_line_each(case):
    name, gates, knobs = PLANTED[case]
    target, fixed, design = setting(name, 256 if name == "ibm" else 32)
    estimate = fit(simulate(device(name, gates), design, 1000, seed=0), target, fixed_gates=fixed)
    for key, row in estimate.calibration.iterrows():
        assert abs(row.value - knobs.get(key, 0)) < 4 * row["std"] < 4e-3
    summary = " ".join(str(estimate).split())
    assert sum(estimate.findings.kind == "coherent") == len(knobs)
    assert all(estimate.calibration.text[key] in summary for key in knobs)


def test_rzz_and_parallel_layers_have_knobs_of_their_own():
    target = GateSet.ideal(
        ibm_pair(RZZGate(0.7)) | {"both": np.kron(RX.to_matrix(), XGate().to_matrix())}
    )
    real = {"rzz": turn(ZZ=0.73, IZ=0.01), "both": np.kron(pulse(QUARTER, 0.02), pulse(PI - 0.01))}
    truth = GateSet({**target.gates, **{name: transfer(u) for name, u in real.items()}})
    assert wrong(tables(truth, target, ("rz_0", "rz_1"))) == pytest.approx(
        {
            ("rzz", "angle"): 0.03,
            ("rzz", "phase_0"): 0.01,
            ("both", "angle_0"): -0.01,
            ("both", "tilt_1"): 0.02,
        }
    )


@pytest.mark.parametrize("name", ["ibm", "random-1q", "qutrit", "xy-cz", "ibm-ecr", "random-2q"])
def test_knobs_are_free_of_gauge_and_have_the_right_derivatives(name):
    target, rng = target_and_fixed(name)[0], np.random.default_rng(0)
    layout = Layout(target)
    knobs, elements = knobs_of(layout), layout.pack(with_errors(target, rotation=0.02))
    reading, turns = knobs.at(elements), hamiltonian_generators(target.dimension)
    assert len(knobs.knobs) == len(turns) * (len(target.gates) - 1)
    frame = expm(np.tensordot(0.03 * rng.normal(size=len(turns)), turns, 1))
    np.testing.assert_allclose(
        knobs.at(layout.transform(elements, frame)).values, reading.values, atol=1e-9
    )
    step = 1e-6 * rng.normal(size=layout.size)
    change = (knobs.at(elements + step).values - knobs.at(elements - step).values) / 2
    np.testing.assert_allclose(reading.jacobian @ step, change, atol=1e-10)
    np.testing.assert_allclose(
        reading.jacobian @ reading.directions.T, np.eye(len(change)), atol=1e-9
    )


def test_relative_errors_name_their_reference():
    target, fixed = target_and_fixed("ibm")
    truth = device("ibm", {"x": pulse(PI, 0, 0.02)})
    for held in (fixed, ()):
        against = tables(truth, target, held).calibration().relative_to
        assert against[against != ""].to_dict() == {
            ("sx", "tilt"): "rz",
            ("x", "tilt"): "rz",
            ("x", "phase"): "sx",
        }
    assert wrong(tables(truth, target, fixed, reference="x")) == pytest.approx(
        {("sx", "phase"): -0.02}
    )
    # With no Z axis, only the difference between two tilts is determined.
    alone = GateSet({name: target.gates[name] for name in ("sx", "x")})
    assert tables(alone, alone).calibration().relative_to["x", "tilt"] == "sx"
    assert ("sx", "tilt") not in tables(alone, alone).calibration().index


def test_the_reference_gate_as_a_gauge_and_the_note_on_the_gauge():
    target, fixed, design = setting("ibm", 256)
    counts = simulate(device("ibm", {"x": pulse(PI, 0, 0.02)}), design, 1000, seed=0)
    estimate = fit(counts, target, fixed_gates=fixed)
    assert re.search(r"\nx .* [12]\.\de-4 to [45]\.\de-4", str(estimate))
    assert not re.search(r"\nid .* to ", str(estimate))
    added = 2 / 3 * np.sin(0.02) ** 2
    for gate, other, extra in (("sx", "x", added), ("x", "sx", added / 2)):
        moved = estimate.with_gauge(f"relative to {gate}")
        assert moved.calibration.relative_to[other, "phase"] == gate
        for name, true in ((gate, 2e-4), (other, 2e-4 + extra)):
            row = moved.metrics.loc[name]
            assert abs(row.average_gate_infidelity - true) < 3 * row.average_gate_infidelity_std
    with pytest.raises(GSTError, match="reference gate"):
        estimate.with_gauge("relative to y")


def test_durations_give_hertz():
    times = {"id": 50e-9, "sx_0": 40e-9}
    one = tables(
        device("ibm", {"id": turn(Z=2 * PI * 1e4 * 50e-9)}),
        *target_and_fixed("ibm"),
        durations=times,
    )
    assert one.calibration().hz["id", "detuning"] == pytest.approx(1e4)
    assert "kHz" in one.findings().text[0]
    # Only the level 11 is shifted, by 100 kHz.
    shifted = expm(
        -1j
        * (
            np.kron(np.eye(2), [[0, PI / 4], [PI / 4, 0]])
            + 2 * PI * 1e5 * 40e-9 * np.diag([0, 0, 0, 1])
        )
    )
    two = tables(device("ibm-cz", {"sx_0": shifted}), *target_and_fixed("ibm-cz"), durations=times)
    assert two.calibration().hz["sx_0", "zz"] == pytest.approx(1e5, rel=1e-3)
    assert "hz" not in tables(device("ibm"), *target_and_fixed("ibm")).calibration()


@pytest.mark.parametrize("name", ["ibm", "ibm-cz", "ibm-cx", "ibm-ecr"])
def test_t1_and_t2_are_seen_during_every_gate(name):
    target, fixed = target_and_fixed(name)
    noise = (
        thermal(1e-3, 1.5e-3)
        if name == "ibm"
        else np.kron(thermal(2e-3, 1e-3), thermal(1e-3, 1.5e-3))
    )
    lab = tables(
        device(name, noise=noise), target, fixed, durations=dict.fromkeys(target.gates, 1e-7)
    )
    table = lab.coherence_times()
    assert len(table) == 3 * target.num_qubits
    for (_, qubit), row in table.iterrows():
        assert [row.t1, row.t2] == pytest.approx(
            [(1e-4, 1e-7 / 1.5e-3), (5e-5, 1e-4)][qubit], rel=1e-6
        )


def test_relaxation_during_a_pulse_is_seen_as_well_as_after_it():
    target, fixed = target_and_fixed("ibm")
    decay, turning = thermal(6e-4) - np.eye(4), hamiltonian_generators(2)[0] / 2
    gates = {name: expm(angle * turning + decay) for name, angle in (("sx", QUARTER), ("x", PI))}
    lab = tables(
        GateSet({**target.gates, **gates}), target, fixed, durations={"sx": 6e-8, "x": 6e-8}
    )
    np.testing.assert_allclose(lab.coherence_times()[["t1", "t2"]], [[1e-4, 2e-4]] * 2, rtol=1e-3)
    assert [text.split(" (")[0] for text in sorted(lab.findings().text)] == [
        "sx relaxes towards |0>",
        "x relaxes towards |0>",
    ]


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (thermal(6e-4), "relaxes towards |0>"),
        (thermal(0, 6e-4), "dephases"),
        (None, "has stochastic errors, like depolarisation"),
    ],
)
def test_stochastic_errors_are_named_and_sized_as_in_the_table_of_gates(noise, words):
    target, fixed, design = setting("ibm", 256)
    counts = simulate(device("ibm", noise=noise), design, 1000, seed=0)
    findings = fit(counts, target, fixed_gates=fixed).findings
    assert sorted(findings.gate) == ["id", "sx", "x"]
    for gate, text in zip(findings.gate, findings.text, strict=True):
        value, bar, power = re.fullmatch(
            re.escape(f"{gate} {words}") + r": infidelity \((.*) ± (.*)\)e(.*)", text
        ).groups()
        assert abs(float(value) - 2e-4 / 10 ** int(power)) < 4 * float(bar)


def test_a_single_pauli_error_is_named():
    noise = np.diag([1, 1, 0.998, 0.998])
    texts = tables(device("ibm", noise=noise), *target_and_fixed("ibm")).findings().text
    assert len(texts) == 3 and all("flips, by X errors" in text for text in texts)


def test_both_assignment_errors_are_given():
    target, fixed, design = setting("ibm", 64)
    counts = simulate(device("ibm", readout=(0.002, 0.15)), design, 1000, seed=0)
    estimate = fit(counts, target, fixed_gates=fixed)
    row = estimate.assignment_errors.loc[0]
    assert abs(row.p1_given_0 - 0.002) < 3 * row.p1_given_0_std < 1.5e-3
    assert abs(row.p0_given_1 - 0.15) < 3 * row.p0_given_1_std < 0.01
    assert re.search(r"P\(0 given 1\) = \(1[45]\.", str(estimate))
    other = fit(counts, target, fixed_gates=fixed, model="TP")
    assert estimate.spam_error.s == pytest.approx(other.spam_error.s, rel=0.2)


def test_assignment_errors_by_qubit_and_where_no_gate_makes_a_one():
    target, fixed = target_and_fixed("ibm-ecr")
    effects = target.measurements["M"]
    confusion = np.kron([[0.97, 0.04], [0.03, 0.96]], [[0.99, 0.02], [0.01, 0.98]])
    truth = GateSet(
        target.gates,
        None,
        {"M": dict(zip(effects, confusion @ list(effects.values()), strict=True))},
    )
    table = tables(truth, target, fixed).assignment_errors()
    np.testing.assert_allclose(table[["p1_given_0", "p0_given_1"]], [[0.01, 0.02], [0.03, 0.04]])
    odd = GateSet.ideal({"u": random_unitary(2, seed=0)})
    row = tables(odd, odd).assignment_errors().loc[0]
    assert row.p1_given_0 == pytest.approx(0) and np.isnan(row.p0_given_1)


@pytest.mark.parametrize("seed", range(4))
def test_what_the_circuits_do_not_determine_has_no_error_bar_and_no_finding(seed):
    target, fixed, design = setting("ibm", 16)
    truth = device("ibm", {"sx": pulse(QUARTER + 0.02), "id": turn(Z=0.05)})
    # The idle is played only on the ground state, which a detuning leaves alone.
    circuits = [s for s in design.sequences if "id" not in s] + [("id",) * k for k in (1, 8)]
    with pytest.warns(GSTWarning, match="undetermined"):
        estimate = fit(
            simulate(truth, circuits, 1000, seed=seed), target, fixed_gates=fixed, model="TP"
        )
    table, findings = estimate.calibration, estimate.findings
    assert table.index[np.isinf(table["std"])].tolist() == [("id", "detuning")]
    assert "do not determine" in table.text["id", "detuning"]
    assert np.isinf(estimate.invariant_rates["std"]["H_Z(id)"])
    assert findings.gate[0] == "sx" and "id" not in set(findings.gate)
    angle = table.loc["sx"].iloc[0]
    assert abs(angle["value"] - 0.02) < 4 * angle["std"]
    # The open gate costs the others nothing: they are known as well as without it.
    rest = GateSet({name: gate for name, gate in target.gates.items() if name != "id"})
    alone = fit(
        simulate(truth, circuits[:-2], 1000, seed=seed), rest, fixed_gates=fixed, model="TP"
    )
    assert angle["std"] == pytest.approx(alone.calibration["std"]["sx", "angle"], rel=0.1)
    coherent = [t.gate[t.kind == "coherent"].tolist() for t in (findings, alone.findings)]
    assert coherent[0] == coherent[1]


def test_a_gate_that_is_nothing_like_its_target_spoils_only_its_own_knobs():
    target, fixed = target_and_fixed("ibm")
    truth = device("ibm", {"sx": pulse(QUARTER + 0.02)})
    lab = tables(GateSet({**truth.gates, "x": np.diag([1.0, 0, 0, 0])}), target, fixed)
    assert lab.calibration().value["x"].isna().all()
    assert lab.calibration().value["sx", "angle"] == pytest.approx(0.02)
    assert lab.findings().text[0] == "x is nothing like its target"


@pytest.mark.parametrize("seed", range(3))
def test_positivity_does_not_narrow_the_error_bar_of_an_angle(seed):
    target = GateSet.ideal({"x": pulse(QUARTER), "z": turn(Z=QUARTER)})
    truth = target.with_noise(depolarization=1e-4, spam_error=0.02)
    # An echo shows that z barely decays, and hides its angle.
    circuits = [
        GateSequence(["x"] * before, germ, 4**k, ["x"] * after)
        for germ in (["x"], ["z", "x", "x"] * 2)
        for k, before, after in product(range(5), range(2), range(2))
    ]
    with warnings.catch_warnings(action="ignore", category=GSTWarning):
        rates = fit(simulate(truth, circuits, 1000, seed=seed), target).error_generators
    assert rates.rate_std["z", "H", "Z"] > 0.1
    assert rates.rate_std["x", "H", "X"] < 1e-3


def test_advice_weighs_knobs_against_all_the_infidelity_and_doubts_a_far_target():
    target, fixed, design = setting("ibm", 16)
    for angle, words in ((0.02, "Wrong knobs"), (0.6, "Check the target first")):
        truth = device("ibm", {"sx": pulse(QUARTER + angle)})
        estimate = fit(simulate(truth, design, 1000, seed=0), target, fixed_gates=fixed)
        assert words in str(estimate)
        table = estimate.metrics
        share = table.coherent_infidelity.sum() / table.process_infidelity.sum()
        assert estimate.findings.attrs["coherent_share"] == pytest.approx(share, rel=0.15)
