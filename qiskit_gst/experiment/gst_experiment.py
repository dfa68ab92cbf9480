"""Gate set tomography of one qubit or one pair."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentConfig
from qiskit_experiments.library import StandardRB
from uncertainties import UFloat

from qiskit_gst.analysis.estimate import Estimate
from qiskit_gst.core.checks import Seed, checked_qubits, instance, no_more_options
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.design.design import Design
from qiskit_gst.design.forecast import Forecast
from qiskit_gst.exceptions import public
from qiskit_gst.experiment.clifford import error_per_clifford
from qiskit_gst.experiment.plan import Request
from qiskit_gst.experiment.planned_experiment import PlannedExperiment


@public
class GateSetTomography(PlannedExperiment):
    """An experiment that estimates gates, state preparation and measurement together.

    # section: overview
        Each circuit repeats a short sequence of gates, a germ, between two fiducial sequences.
        Repetition amplifies every error in the gates, and the fit assumes no perfect
        operation. The circuits play exactly the designed gates, with a barrier after each layer
        and a delay on an idle partner, whatever transpile options are set.

    # section: analysis_ref
        :class:`GateSetTomographyAnalysis`

    # section: reference
        .. ref_arxiv:: 1 2009.07301
    """

    def __init__(
        self,
        physical_qubits: Sequence[int],
        gates: Mapping[str, Any] | None = None,
        backend: BackendV2 | None = None,
        *,
        max_depth: int | str | None = None,
        design: Design | None = None,
        fixed_gates: Iterable[str] | None = None,
        seed: Seed = None,
        time_budget: float | None = None,
        leakage: bool | int = False,
        **unknown: Any,
    ) -> None:
        """Set up the experiment.

        Args:
            physical_qubits: One qubit or a coupled pair. Qubit i of a gate is the i-th of these.
            gates: A Qiskit gate or ``QuantumCircuit``, as wide as ``physical_qubits``, for each
                name. Default on one qubit: those of ``sx``, ``x``, ``rz`` (by pi/2) and ``id``
                that the backend has. On two: ``sx_0``, ``sx_1``, ``rz_0``, ``rz_1`` and the first
                of ``cz``, ``ecr`` and ``cx`` that it has, in a direction that it supports.
            backend: The backend to run on. It may also be given to :meth:`run`.
            max_depth: The most layers between the fiducials: by default 256 on one qubit and 32 on
                two. ``"auto"`` stops each germ where the backend's errors end the gain.
            design: A ``Design`` to use instead of making one.
            fixed_gates: Gates to hold at their ideal value. Default: those that ``design`` fixes,
                and those to which the backend gives zero duration and a simulator no noise.
            seed: Chooses the design and the order of its circuits. None is a fixed choice too.
            time_budget: The most seconds of processor time to use. It chooses the depths, circuits
                and shots from the backend's errors. ``max_depth`` is then only a ceiling, and with
                ``design`` it chooses only the shots.
            leakage: Whether to add the deep circuits that measure leakage, and to fit it. A number
                is their depth.
            unknown: Refused.
        """
        no_more_options(unknown, "GateSetTomography")
        if design is not None:
            instance(design, Design, "design")
        qubits = checked_qubits(physical_qubits)
        self.__init_args__["physical_qubits"] = list(qubits)  # JSON would lose a range.
        request = Request(gates, fixed_gates, design, max_depth, seed, leakage)
        super().__init__([qubits], request, backend, time_budget)

    @property
    def gates(self) -> dict[str, Any]:
        """The gate or circuit behind each name."""
        return dict(self._plans[0].gates)

    @property
    def played(self) -> dict[str, QuantumCircuit]:
        """The instructions, delays included, that each gate is translated into."""
        return self._plans[0].played

    @property
    def target(self) -> GateSet:
        """The ideal gate set."""
        return self._plans[0].target

    @property
    def fixed_gates(self) -> tuple[str, ...]:
        """The gates that the fit holds at their ideal value."""
        return self._plans[0].fixed_gates

    @property
    def design(self) -> Design:
        """The design, which is made on first use."""
        return self._designed_plans()[0].design

    def forecast(self) -> Forecast:
        """Predict each gate's error bar, at the backend's errors and the current shots."""
        plan, shots = self._designed_plans()[0], self._shots()
        return plan.design.forecast(shots, gate_errors=plan.gate_errors, spam_error=plan.spam_error)

    def error_per_clifford(self, estimate: Estimate, *, rb: StandardRB | None = None) -> UFloat:
        """Predict the ``EPC`` that ``StandardRB`` would report on these qubits.

        The Cliffords are compiled as ``StandardRB`` compiles them. A Z rotation by any angle is
        given the error of the measured one, an unmeasured ``x`` that of ``sx``, and a one-qubit
        gate only the error on its own qubit, since RB does not pad its circuits with delays.

        Args:
            estimate: This experiment's result.
            rb: An RB experiment whose compilation to follow, if its options are not the defaults.
        """
        instance(estimate, Estimate, "estimate")
        return error_per_clifford(estimate, self._plans[0], self._needed_backend(), rb)

    def config(self) -> ExperimentConfig:
        """Return the settings, with what the backend decided, as JSON cannot hold a backend."""
        config = super().config()
        if self.backend is None:
            return config
        kwargs = config.kwargs | {"gates": self.gates, "fixed_gates": list(self.fixed_gates)}
        options = dict(config.experiment_options)
        if self.experiment_options.max_depth == "auto" or self.experiment_options.time_budget:
            kwargs |= {"design": self.design, "max_depth": None}
            options.pop("max_depth", None)
        return replace(config, kwargs=kwargs, experiment_options=options)
