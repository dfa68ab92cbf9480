"""Crosstalk tomography of a whole device."""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_gst.core.checks import Seed, checked_qubits, instance, no_more_options, one_of
from qiskit_gst.crosstalk import chip as chips
from qiskit_gst.crosstalk.expectation import expected_error_bars
from qiskit_gst.crosstalk.pair_design import DEFAULT_DEPTH
from qiskit_gst.crosstalk.programme import DEFAULT_CIRCUITS, MAX_DEPTH, Programme
from qiskit_gst.crosstalk.rounds import Rounds
from qiskit_gst.crosstalk.simulated.backend import CrosstalkSimulator
from qiskit_gst.crosstalk.steps import DeviceLayer, qiskit_circuits
from qiskit_gst.devices import backends
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.experiment import jobs, senders
from qiskit_gst.experiment.crosstalk_analysis import CrosstalkTomographyAnalysis
from qiskit_gst.experiment.job_experiment import DEFAULT_SHOTS, JobExperiment

# Aer holds all the qubits in one state. Up to the first number it is also quick.
_FEW_FOR_AER, _MOST_FOR_AER = 5, 12
# IBM's count of control instructions: at most, for a qubit in one layer; and for each shot.
_EACH_LAYER, _EACH_SHOT = 6, 60
_TYPICAL_SECONDS = 8e-6


@public
class CrosstalkTomography(JobExperiment):
    """ZZ, drive crosstalk, spectator phase and every gate's error, across a device in one run.

    # section: overview
        Pairs of qubits that are not neighbours play long sequences at the same time, and each
        is fitted exactly. Echoes find what an entangler does to its neighbours, and twirled dense
        layers test whether the model predicts many gates at once. The number of circuits does
        not depend on the size of the device.

    # section: analysis_ref
        :class:`CrosstalkTomographyAnalysis`
    """

    _fewest_shots = 50

    def __init__(
        self,
        physical_qubits: Sequence[int] | str,
        backend: BackendV2 | None = None,
        *,
        max_depth: int | str | None = None,
        seed: Seed = None,
        pairs: Iterable[Sequence[int]] = (),
        time_budget: float | None = None,
        executor: Any = None,
        **unknown: Any,
    ) -> None:
        """Set up the experiment.

        Args:
            physical_qubits: A list, or ``"all"`` for every qubit that works. Faulty qubits and
                couplers are skipped.
            backend: The backend to run on. It must say how long its gates take.
            max_depth: About the most layers in a circuit's repeated part. Default: 64.
            seed: For the twirls of the dense layers, and the order of the circuits.
            pairs: Further pairs of physical qubits to test for ZZ and drive crosstalk.
            time_budget: The most seconds of processor time. It chooses the circuits and shots.
            executor: Runs the regions' fits: a ``concurrent.futures`` executor or a Dask
                ``Client``. It must stay open until the results are in.
            unknown: Refused.
        """
        no_more_options(unknown, "CrosstalkTomography")
        if isinstance(physical_qubits, str):
            one_of(physical_qubits, ["all"], "choice of qubits")
            instance(backend, BackendV2, 'With physical_qubits="all", backend')
            device = backends.Device(backend)
            chips.check_size(size := device.target.num_qubits or 0)
            physical_qubits = chips.working_qubits(device, range(size))
        qubits = checked_qubits(physical_qubits)
        chips.check_size(len(qubits))
        self._pairs = chips.checked_pairs(pairs, qubits)
        options = {"max_depth": max_depth, "seed": seed, "time_budget": time_budget}
        super().__init__(qubits, CrosstalkTomographyAnalysis(), backend, **options)
        self.analysis.set_options(executor=executor)
        # What is saved has no backend to choose the qubits, and cannot hold an executor.
        given = "physical_qubits" in self.__init_kwargs__
        (self.__init_kwargs__ if given else self.__init_args__)["physical_qubits"] = list(qubits)
        self.__init_kwargs__.update(pairs=[list(pair) for pair in self._pairs], executor=None)

    def circuits(self) -> list[QuantumCircuit]:
        """Return the shuffled native circuits on qubits 0, 1, ..., with all delays and barriers."""
        return self._built(physical=False)

    def forecast(self) -> pd.DataFrame:
        """Return the error bars to expect with the backend's reported errors, by quantity.

        The columns ``median_std`` and ``worst_std`` are over the device.
        """
        return expected_error_bars(self._programme, self._needed_backend().target, self._shots())

    def _depth(self) -> int:
        depth = self.experiment_options.max_depth
        depth = DEFAULT_DEPTH if depth in (None, "auto") else depth
        most = min(MAX_DEPTH, chips.MAX_QUBITS * DEFAULT_DEPTH // len(self.physical_qubits))
        if depth > most:
            raise GSTError(
                f"On {len(self.physical_qubits)} qubits max_depth is at most {most}, not {depth}."
            )
        return int(depth)

    @cached_property
    def _programme(self) -> Programme:
        backend, options, share = self._needed_backend(), self.experiment_options, 1.0
        chip = chips.read_chip(backend, self.physical_qubits, self._pairs)
        if options.time_budget is not None:
            # A tight budget is shared evenly between fewer circuits and fewer shots.
            shot = jobs.repetition_delay(backend, self.run_options) + _TYPICAL_SECONDS
            share = min(
                1.0, (options.time_budget / (DEFAULT_CIRCUITS * DEFAULT_SHOTS * shot)) ** 0.5
            )
        return Programme(chip, Rounds.of(chip), self._depth(), options.seed or 0, share)

    def _resolve(self, backend: BackendV2 | None) -> None:
        self._depth()
        earlier = self.__dict__.pop("_programme", None)
        if backend is not None and self._programme == earlier:
            self._programme = earlier  # It may have chosen its circuits already.

    def __getstate__(self) -> dict[str, Any]:
        # The programme is private and follows from the rest, so files do not hold it.
        return {name: value for name, value in vars(self).items() if name != "_programme"}

    def _built(self, *, physical: bool) -> list[QuantumCircuit]:
        programme = self._programme
        return qiskit_circuits(programme.chip, programme.plays, programme.stamp, physical=physical)

    def _physical_circuits(self) -> list[QuantumCircuit]:
        return self._built(physical=True)

    def _description(self) -> dict[str, Any]:
        return self._programme.description()

    def _load(self) -> jobs.Load:
        chip = self._programme.chip
        ends = backends.Device(self.backend).processor(tuple(chip.sx)).reset_and_readout()

        @cache
        def cost(layer: DeviceLayer) -> tuple[int, int, int]:
            full = sum(len(qubits) for _, qubits, ticks in layer.gates if ticks == layer.ticks)
            timed = len(layer.gates) + len(chip.sx) - full + 1
            return (
                layer.ticks,
                _EACH_LAYER if layer.ticks else 1,
                timed if layer.ticks else len(layer.turns),
            )

        plays = self._programme.plays
        sums = np.array([np.sum([(0, 0, 0), *map(cost, play.layers)], axis=0) for play in plays])
        seconds = sums[:, 0] * chip.tick + ends
        return jobs.Load(seconds, sums[:, 1:2] + _EACH_SHOT, sums[:, 2] + len(chip.sx))

    def _simulator(self, options: dict[str, Any], backend_run: bool) -> senders.Runner:
        backend, count = self._needed_backend(), len(self.physical_qubits)
        own_noise = options.get("noise_model") or backends.users_noise_model(backend)
        if count > _FEW_FOR_AER and backends.is_fake(backend) and own_noise is None:
            simulator = CrosstalkSimulator(backend)
            return lambda circuits, chosen: simulator.run(
                circuits, **{name: chosen[name] for name in simulator.options if name in chosen}
            )
        if count > _MOST_FOR_AER:
            raise GSTError(
                f"Aer cannot hold these {count} qubits in one state, and its noise models have no "
                "crosstalk. Run on CrosstalkSimulator(backend) instead."
            )
        return super()._simulator(options, backend_run)
