"""Simultaneous GST, and its executors."""

import pickle
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from qiskit_gst import Dataset, DeviceTomography, GateSetTomography, GSTError, GSTWarning
from qiskit_gst.experiment import job_analysis
from tests.experiment.simulators import Recording, aer, counts, fake, finish, played_gates, quiet

QUBITS = [11, 0, 5, 2]


def model():
    noise = NoiseModel()
    for qubit in range(12):
        noise.add_quantum_error(depolarizing_error(4e-3 * (1 + qubit), 1), "sx", [qubit])
        flip = 0.01 * qubit
        noise.add_readout_error(ReadoutError([[1 - flip, flip], [0.02, 0.98]]), [qubit])
    return noise


@pytest.fixture(scope="module")
def data():
    return finish(
        quiet(DeviceTomography(QUBITS, backend=aer(model()), max_depth=32)), seed_simulator=0
    )


def test_each_qubit_gets_its_own_errors(data):
    table = DeviceTomography.table(data)
    assert list(table.index) == [(f"Q{q}", gate) for q in QUBITS for gate in ("sx", "rz", "id")]
    assert set(table.quality) == {"good"}
    for qubit in QUBITS:
        line = table.loc[f"Q{qubit}", "sx"]
        error, bar = line.average_gate_infidelity, line.average_gate_infidelity_std
        assert error == pytest.approx(2e-3 * (1 + qubit), abs=4 * bar)
        assert line.process_infidelity == pytest.approx(1.5 * error)
        assert line.spam_error == pytest.approx(0.01 * qubit, abs=4 * line.spam_error_std)
    estimates = {a.device_components[0].index: a.data for a in data.artifacts("gst_estimate")}
    assert estimates[5].dataset == Dataset.from_experiment_data(data, physical_qubits=[5])


def test_a_simulator_gets_narrow_circuits_and_their_own_noise():
    backend = aer(model(), Recording)
    experiment = DeviceTomography(range(8), backend=backend, max_depth=1)
    experiment.set_run_options(shots=200)
    data = finish(experiment, analysis=None, seed_simulator=0, memory=True)
    for qubit, (circuits, options) in enumerate(backend.calls):
        assert {wires for circuit in circuits for _, wires in played_gates(circuit)} == {(qubit,)}
        assert len(options["noise_model"].to_dict()["errors"]) == 2
    bits = np.array([[int(shot, 16) for shot in record["memory"]] for record in data.data()])
    bits = bits[..., None] >> np.arange(8) & 1
    scatter = (bits - bits.mean(axis=1, keepdims=True)).reshape(-1, 8)
    assert np.abs(np.triu(np.corrcoef(scatter.T), 1)).max() < 6 / np.sqrt(len(scatter))
    assert counts(data) == counts(finish(experiment, analysis=None, seed_simulator=0))


@pytest.mark.slow
def test_pairs_with_different_designs_play_what_each_would_alone():
    backend, pairs = fake("sherbrooke"), [(0, 1), (3, 2), (20,)]
    experiment = DeviceTomography(pairs, backend=backend, max_depth=1)
    joint = experiment._transpiled_circuits()
    assert all(is_isa_circuit(circuit, backend.target) == "" for circuit in joint[:50])
    data = finish(experiment, analysis=None, shots=20, seed_simulator=0)
    for pair in pairs:
        alone = GateSetTomography(pair, backend=backend, max_depth=1)
        for together, circuit in zip(joint[:50], alone._transpiled_circuits(), strict=False):
            own = [step for step in played_gates(together) if step[1][0] in pair]
            assert own == played_gates(circuit)
        dataset = Dataset.from_experiment_data(data, physical_qubits=pair)
        assert set(dataset) == set(alone.design.sequences)
        assert dataset[()]["0" * len(pair)] > 10


def test_pairs_with_unequal_gates_keep_in_step():
    backend = FakeManilaV2()
    pairs, target = [(0, 1), (3, 4)], backend.target
    assert target["cx"][0, 1].duration != target["cx"][3, 4].duration
    experiment = DeviceTomography(pairs, backend=backend, max_depth=1)
    for circuit in experiment._transpiled_circuits()[:100]:
        ticks = dict.fromkeys([0, 1, 3, 4], 0)
        for step in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
            if step.name == "barrier":
                assert (set(qubits), len(set(ticks.values()))) == (set(ticks), 1)
            elif step.name == "delay":
                ticks[qubits[0]] += step.operation.duration
            else:
                for qubit in qubits:
                    ticks[qubit] += round(target[step.name][qubits].duration / target.dt)
    waits = ["delay" in experiment.played[pair]["cx"].count_ops() for pair in pairs]
    assert sorted(waits) == [False, True]


def test_faulty_qubits_and_pairs_are_left_out():
    backend = FakeManilaV2()
    backend.target["sx"][(1,)].error = 1.0
    with pytest.warns(GSTWarning, match="Left out the qubits 1"):
        assert DeviceTomography(backend=backend).physical_qubits == (0, 2, 3, 4)
    target = fake("sherbrooke").target
    pairs = DeviceTomography("pairs", backend=fake("sherbrooke")).groups
    assert len({qubit for pair in pairs for qubit in pair}) == 2 * len(pairs) > 100
    assert all(target["ecr"][pair].error < 1 for pair in pairs)


@pytest.mark.parametrize(
    ("qubits", "cause"),
    [([(0, 1), (1, 2)], "disjoint"), ([], "empty"), ("all", "backend"), ("some", "Unknown")],
)
def test_bad_qubits_are_refused(qubits, cause):
    with pytest.raises(GSTError, match=cause):
        DeviceTomography(qubits)


def reanalysed(data, executor):
    again = data.experiment.analysis.run(data, executor=executor).block_for_results()
    return DeviceTomography.table(again)


def assert_same(table, data):
    numbers = DeviceTomography.table(data).select_dtypes(float)
    assert np.allclose(table[numbers.columns], numbers, rtol=1e-6)


@pytest.mark.slow
def test_a_process_pool_gives_the_same_table(data):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        assert_same(reanalysed(data, pool), data)
        assert pool._processes
        experiment = DeviceTomography([0], executor=pool)
        assert experiment.copy().analysis.options.executor is pool
        assert pickle.loads(pickle.dumps(experiment)).analysis.options.executor is None
        assert "executor" not in experiment.analysis.config().options


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_table(data):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert_same(reanalysed(data, client), data)
        (done,) = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert done == len(QUBITS)


def test_rows_that_are_stored_at_once_are_those_of_the_framework(data, monkeypatch):
    tables = []
    for many in (1, 10**6):
        monkeypatch.setattr(job_analysis, "MANY_ROWS", many)
        again = data.experiment.analysis.run(data, model="TP", error_bars=False)
        table = again.analysis_results(dataframe=True, columns="all")
        assert list(table.index) == [name[:8] for name in table.result_id]
        assert set(table.experiment_id) == {again.experiment_id}
        assert (
            again.analysis_results(table.index[3], dataframe=True).name.item() == table.name.iloc[3]
        )
        tables.append(table.drop(columns=["result_id", "experiment_id", "created_time"]))
    assert tables[0].dtypes.equals(tables[1].dtypes)
    assert tables[0].to_numpy().tolist() == tables[1].to_numpy().tolist()


def test_a_closed_executor_costs_no_results(data):
    pool = ThreadPoolExecutor()
    pool.shutdown()
    with pytest.warns(GSTWarning, match="executor refused"):
        assert_same(reanalysed(data, pool), data)


def test_a_lost_worker_costs_only_its_own_qubit(data):
    class Flaky:
        def submit(self, function, group, *arguments):
            future = Future()
            if group["qubits"] == [5]:
                future.set_exception(MemoryError("killed"))
            else:
                future.set_result(function(group, *arguments))
            return future

    table = reanalysed(data, Flaky())
    assert "killed" in table.loc["Q5"].reason.item()
    assert set(table.drop("Q5", level="qubits").quality) == {"good"}
