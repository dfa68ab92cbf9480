import json
import pickle
import re
from dataclasses import replace
from itertools import product
from math import pi

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, QubitSparsePauli

from qiskit_gst import CrosstalkEstimate, GSTError
from qiskit_gst.crosstalk.device_estimate import estimate_from
from qiskit_gst.crosstalk.marginals import Marginals
from qiskit_gst.crosstalk.simulated.physics import Physics
from qiskit_gst.crosstalk.steps import CIRCUIT_KEY
from tests.crosstalk.planted import (
    LABELS,
    Described,
    Planted,
    chain,
    programme_for,
    random_physics,
    twirled_fidelities,
)

TABLES = ("zz", "drive_crosstalk", "spectator_phase", "metrics", "rates", "regions", "dense_layers")


def scores(planted, estimate):
    error, bar = np.concatenate(list(planted.errors(estimate).values())).T
    return (error / bar)[np.isfinite(bar)]


def layer_of(gates, width=4):
    layer = QuantumCircuit(width)
    for name, qubits in gates:
        getattr(layer, name)(*qubits)
    return layer


def test_the_planted_crosstalk_is_found(planted, estimate):
    z = scores(planted, estimate)
    assert len(z) == 3 + 18 + 4 + 7 and np.abs(z).max() < 4 and z.std() > 0.5
    assert estimate.zz["hz_std"].max() < 5e3 and not estimate.goodness_of_fit.rejected
    assert estimate.dense_layers["p_value"].notna().all()
    assert list(estimate.findings.iloc[0, :2]) == ["Q2_Q3", "zz"]  # Its cz is the slowest.
    assert re.match(r"  Q2_Q3 .* ZZ of -?1\d\d\.\d+ ± ", str(estimate).splitlines()[2])


def test_a_qubit_has_one_value(estimate):
    first, second = estimate._model.fits[:2]
    assert first.theta[14:28] == pytest.approx(second.theta[:14], abs=1e-7)
    assert estimate.rates.index.is_unique


def test_rates_that_depend_on_the_gauge_are_marked(estimate):
    determined = estimate.rates["determined"]
    assert determined["Q1", "sx", "H_X"] and not determined["Q1", "sx", "H_Y"]
    assert determined["Q0_Q1", "cz", "H_ZZ"] and not determined["Q0_Q1", "cz", "S_IX"]
    assert not determined["Q2", "prepare", "p1"]
    assert estimate.rates.loc[("Q1_Q2", "idle", "zz_hz"), "value"] == estimate.zz.loc[(1, 2), "hz"]


def test_a_named_pair_and_a_lone_qubit_and_nothing_else():
    programme = programme_for(Described(chain(3), size=4), 16, 0.1, [(2, 0)], [3, 2, 0, 1])
    readout = dict.fromkeys(range(4), (0.01, 0.02))
    planted = Planted(programme, Physics(zz={(0, 2): -80e3}, readout=readout, t1={3: 20e-6}))
    estimate = planted.estimate(1)
    assert estimate.findings[["coupler", "kind"]].to_numpy().tolist() == [["Q0_Q2", "zz"]]
    assert np.abs(scores(planted, estimate)).max() < 4 and estimate.metrics.notna().all(axis=None)
    assert list(estimate.regions.index) == ["Q0_Q1", "Q0_Q2", "Q1_Q2", "Q3"]


def test_a_dead_qubit_spoils_only_its_own_pairs(planted):
    readout = planted.physics.readout | {1: (0.5, 0.5)}
    dead = Planted(planted.programme, replace(planted.physics, readout=readout))
    estimate = dead.estimate(2)
    assert list(estimate.regions["status"]) == ["dead", "dead", "good"]
    assert list(estimate.zz["hz"].isna()) == [True, True, False]
    assert np.isfinite(estimate.metrics.loc[("Q0", "sx"), "stochastic_infidelity"])
    assert np.abs(scores(dead, estimate)).max() < 4 and "The readout of Q1" in str(estimate)
    with pytest.raises(GSTError, match="no fit of"):
        estimate.to_pauli_lindblad(layer_of([("cz", (1, 2))]))
    json.dumps(estimate.__json_encode__(), allow_nan=False)


def test_a_coupling_that_is_too_strong_is_flagged_where_it_is(planted):
    # Qubits 1 and 2 keep their frequencies while the other is in 0.
    physics = replace(planted.physics, zz=planted.physics.zz | {(1, 2): 17e6}, preparation={})
    strong = Planted(planted.programme, replace(physics, detuning={1: -8.5e6, 2: -8.5e6}))
    estimate = strong.estimate(3, shots=400)
    assert list(estimate.regions["status"] == "good") == [True, False, True]
    errors = strong.errors(estimate)["zz"][[0, 2]]
    assert np.all(np.abs(errors[:, 0]) < 4 * errors[:, 1]) and estimate.goodness_of_fit.rejected


def test_error_from_playing_together_is_found_where_it_is(short):
    both = ("cz", (0, 1)), ("cz", (2, 3))
    physics = Physics(together={both: dict.fromkeys(LABELS, 0.03 / 15)})
    estimate = Planted(short, physics).estimate(4)
    found = estimate.dense_layers.query("detected")
    assert list(found.index.get_level_values("qubits")) == ["Q0_Q1"]
    assert abs(found["excess"].item() - 0.03) < 4 * found["excess_std"].item() < 0.01
    assert estimate.goodness_of_fit.rejected and estimate.findings.empty
    assert "Playing together adds error" in str(estimate)


def test_counts_may_come_in_any_order_and_form(planted):
    chip, rounds, records = planted.chip, planted.programme.rounds, planted.records(0, 20)
    binary = [
        record | {"counts": {f"{int(k, 16):04b}": n for k, n in record["counts"].items()}}
        for record in records[::-1]
    ]
    np.testing.assert_equal(
        Marginals(chip, rounds, binary).pairs, Marginals(chip, rounds, records).pairs
    )
    for changed, message in (
        ({"counts": {"0" * 9: 20}}, "have 9 bits"),
        ({"counts": {"0x0": 0.4, "0x1": 0.6}}, "probabilities"),
        ({"counts": {"0x0": 30, "0x1": -1}}, "not negative"),
        ({"metadata": {CIRCUIT_KEY: ["other", "pair"]}}, "other qubits"),
        ({"metadata": {}}, "no counts"),
    ):
        with pytest.raises(GSTError, match=message):
            Marginals(chip, rounds, [records[0] | changed])


def test_missing_circuits_are_named(planted):
    records = [r for r in planted.records(5, 300) if r["metadata"][CIRCUIT_KEY][1:3] == ["pair", 0]]
    estimate = estimate_from(planted.programme.description(), records)
    assert sorted(estimate.regions["status"]) == ["good", "unfitted", "unfitted"]
    assert "circuits have no counts" in str(estimate) and estimate.spectator_phase["z"].isna().all()


def test_saving_and_the_report(estimate, tmp_path):
    estimate.save(tmp_path / "estimate.json")
    handed = estimate.zz
    handed["hz"] = 0.0
    loaded = CrosstalkEstimate.load(tmp_path / "estimate.json")
    for name in TABLES:
        pd.testing.assert_frame_equal(
            getattr(loaded, name), getattr(estimate, name), check_exact=True
        )
    assert str(pickle.loads(pickle.dumps(estimate))) == str(estimate)
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 5 and "ZZ of" in page
    content = json.loads((tmp_path / "estimate.json").read_text())
    content["model"]["fits"].pop()
    (tmp_path / "damaged.json").write_text(json.dumps(content))
    with pytest.raises(GSTError, match="damaged"):
        CrosstalkEstimate.load(tmp_path / "damaged.json")


@pytest.mark.parametrize(
    "gates",
    [
        [("cz", (0, 1)), ("cz", (2, 3))],
        [("sx", (0,)), ("cz", (1, 2))],
        [("sx", (1,)), ("sx", (2,))],
    ],
)
def test_the_map_predicts_twirled_layers(planted, estimate, gates):
    labels, layer = ["".join(p) for p in product("IXYZ", repeat=4)][1:], layer_of(gates)
    exact = twirled_fidelities(planted.physics, planted.chip, gates, labels)
    table, noise = estimate.pauli_fidelities(layer, labels), estimate.to_pauli_lindblad(layer)
    assert np.all(np.abs(table["fidelity"] - exact) < 4 * table["fidelity_std"])
    assert np.abs(table["fidelity"] - exact).mean() < 0.3 * (1 - exact).mean()
    assert noise.rates.min() > 0
    before = estimate.to_pauli_lindblad(layer, site="before")
    for label in labels[::16]:
        earlier = QubitSparsePauli(Pauli(label).evolve(layer).to_label().lstrip("-"))
        found = noise.pauli_fidelity(QubitSparsePauli(label)), before.pauli_fidelity(earlier)
        assert found == pytest.approx([table["fidelity"][label]] * 2)


@pytest.mark.parametrize(
    ("gates", "message"),
    [
        ([("cz", (0, 2))], "no cz on"),
        ([("h", (0,))], "no h on"),
        ([("sx", (0,)), ("cz", (0, 1))], "all start at once"),
        ([], "empty"),
    ],
)
def test_other_layers_are_refused(estimate, gates, message):
    with pytest.raises(GSTError, match=message):
        estimate.to_pauli_lindblad(layer_of(gates))


def test_z_errors_count_resting_neighbours_as_detuning(planted, estimate):
    physics = planted.physics
    for active, shift in ((None, 0), ([1, 2], physics.zz[0, 1] / 2)):
        found = estimate.z_errors(active)
        assert found.idle[1] / (2 * pi) == pytest.approx(physics.detuning[1] + shift, abs=8e3)
    own = 2 * physics.turns["cz", (1, 2)]["IZ"] + found.idle[1] * found.durations["cz", (1, 2)]
    assert sum(found.gates["cz", (2, 1)][1]) == pytest.approx(own, abs=6e-3)
    assert found.gates["sx", (1,)][2] == (0, estimate.drive_crosstalk.loc[(1, 2), "z"])


@pytest.mark.slow
@pytest.mark.parametrize(("gate", "runs"), [("cz", 30), ("ecr", 12)])
def test_error_bars_are_the_right_size(gate, runs):
    programme = programme_for(Described(chain(3), gate), depth=32, share=0.3)
    physics = random_physics(programme.chip, np.random.default_rng(0), rough=True, jitter=10e3)
    planted = Planted(programme, physics)
    errors = [planted.errors(planted.estimate(seed)) for seed in range(runs)]
    z = {kind: np.concatenate([np.divide(*e[kind].T) for e in errors]) for kind in errors[0]}
    for kind, own in {**z, "all": np.concatenate(list(z.values()))}.items():
        # Three and a half standard deviations of the root mean square of so many.
        assert abs(np.sqrt(np.mean(own**2)) - 1) < 3.5 / np.sqrt(2 * len(own)), kind
