"""The result of crosstalk tomography."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from qiskit_gst.assessment.goodness import GoodnessOfFit
from qiskit_gst.core.checks import checked_qubits
from qiskit_gst.core.lazy import on_first_use
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.crosstalk import device_tables as tables
from qiskit_gst.crosstalk import uses
from qiskit_gst.crosstalk.chip import Chip
from qiskit_gst.crosstalk.dense_check import DenseRow, dense_rows
from qiskit_gst.crosstalk.device_fit import Mapper, fit_device
from qiskit_gst.crosstalk.device_model import DeviceModel, from_json, to_json
from qiskit_gst.crosstalk.marginals import Marginals
from qiskit_gst.crosstalk.rate_table import rates_table
from qiskit_gst.crosstalk.rounds import Rounds
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.io.atomic import atomic_write, check_writable
from qiskit_gst.io.saved import load_json, save_json
from qiskit_gst.report.crosstalk_summary import CrosstalkView, summary_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@public
class CrosstalkEstimate(Serializable):
    """A device's crosstalk and gate errors, from :class:`CrosstalkTomography`.

    Qubits are physical, angles are in radians, and error bars are one standard deviation. What
    could not be fitted is NaN, and :attr:`regions` says why. Print it for a summary.
    """

    _model: DeviceModel
    _dense: Sequence[DenseRow]
    _run: dict[str, Any]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise GSTError(
            "A CrosstalkEstimate is the artifact crosstalk_estimate of a CrosstalkTomography, or "
            "comes from CrosstalkEstimate.load."
        )

    @classmethod
    def _of(cls, model: DeviceModel, dense: Sequence[DenseRow], run: dict[str, Any]) -> Self:
        estimate = object.__new__(cls)
        estimate._model, estimate._dense, estimate._run = model, dense, run
        return estimate

    @property
    def physical_qubits(self) -> tuple[int, ...]:
        """The experiment's qubits."""
        return self._model.chip.qubits

    @property
    def caveats(self) -> tuple[str, ...]:
        """What was amiss with the run's counts, such as missing circuits."""
        return tuple(self._run["caveats"])

    @on_first_use
    def zz(self) -> pd.DataFrame:
        """(E11 - E10 - E01 + E00)/h of each idle pair, as ``hz``, by (lower, higher) qubit."""
        return tables.zz_table(self._model)

    @on_first_use
    def drive_crosstalk(self) -> pd.DataFrame:
        """The angles ``x``, ``y`` and ``z`` that an sx gives a neighbour, by (driven, victim)."""
        return tables.drive_table(self._model)

    @on_first_use
    def spectator_phase(self) -> pd.DataFrame:
        """The angle ``z`` that one entangler adds to a neighbour, by (coupler, victim)."""
        return tables.spectator_table(self._model)

    @on_first_use
    def metrics(self) -> pd.DataFrame:
        """Each gate's error on its own qubits while its neighbours idle in 0, by (qubits, gate).

        ``stochastic_infidelity`` is Σ s, and free of gauge. ``coherent_infidelity``, Σ h², and
        ``average_gate_infidelity`` are in the gauge where each qubit's sx defines its X axis.
        """
        return tables.metrics_table(self._model)

    @on_first_use
    def rates(self) -> pd.DataFrame:
        """Every rate of the model, by (qubits, gate, term).

        One that is not ``determined`` depends on the gauge, or was hardly measured. Its value and
        error bar then reflect a convention.
        """
        return rates_table(self._model)

    @on_first_use
    def findings(self) -> pd.DataFrame:
        """The crosstalk that stands out from all that was searched, the most harmful first.

        A device with no crosstalk has a row here in one run of a hundred, whatever its size.
        ``infidelity`` is what the term adds to one gate, or for ZZ to one layer of entanglers.
        """
        table = self._searched
        found = table["value"].abs() > tables.threshold(len(table)) * table["std"]
        return table[found].reset_index(drop=True)

    @on_first_use
    def _searched(self) -> pd.DataFrame:
        return tables.searched_table(self._model)

    @on_first_use
    def regions(self) -> pd.DataFrame:
        """The test of the model on each pair, and on each qubit that is in no pair.

        ``status`` is ``"good"``, ``"rejected"``, ``"unfitted"`` or ``"dead"``, with a ``reason``.
        """
        return tables.regions_table(self._model)

    @on_first_use
    def dense_layers(self) -> pd.DataFrame:
        """What each gate loses in a dense, twirled layer beyond the prediction, by (layer, qubits).

        ``predicted`` and ``excess`` are process infidelities of one cycle: two sx on every qubit,
        and then the layer's entanglers, of which layer 0 has none.
        """
        return tables.dense_table(self._dense)

    @on_first_use
    def goodness_of_fit(self) -> GoodnessOfFit:
        """The test of the whole model, which is rejected if any region or dense layer rejects it.

        The p-value allows for their number. The statistic is the sum of the regions' Pearson χ².
        """
        return tables.overall_test(self.regions, self.dense_layers)

    @one_blas_thread()
    def to_pauli_lindblad(
        self,
        layer: QuantumCircuit,
        *,
        site: str = "after",
        physical_qubits: Sequence[int] | None = None,
    ) -> PauliLindbladMap:
        """Return the noise of a Pauli-twirled layer, crosstalk and idle qubits included.

        Args:
            layer: Gates that start at once: sx, entanglers, id and delays. It lasts as long as
                the longest. Qubits outside the circuit are taken to rest in 0.
            site: Whether the noise comes ``"after"`` the ideal gates, or ``"before"``.
            physical_qubits: The physical qubit behind each of the layer's. By default its qubit i
                is physical qubit i, unless it is just as wide as the experiment and too narrow for
                that. It is then on the experiment's qubits.
        """
        return uses.PredictedLayer(self._model, layer, physical_qubits, site).lindblad_map()

    @one_blas_thread()
    def pauli_fidelities(
        self,
        layer: QuantumCircuit,
        paulis: Iterable[Any],
        *,
        site: str = "after",
        physical_qubits: Sequence[int] | None = None,
    ) -> pd.DataFrame:
        """Return the ``fidelity`` of some Paulis under :meth:`to_pauli_lindblad`, with error bars.

        The Paulis are labels or ``Pauli`` objects, as wide as the layer.
        """
        return uses.PredictedLayer(self._model, layer, physical_qubits, site).fidelities(paulis)

    @one_blas_thread()
    def z_errors(self, active: Iterable[int] | None = None) -> uses.ZErrors:
        """Return what :class:`CompensateErrors` undoes, if all but ``active`` qubits rest in 0."""
        qubits = list(self._model.chip.sx if active is None else active)
        return uses.z_errors(self._model, set(checked_qubits(qubits) if qubits else ()))

    def plot(self) -> "Figure":
        """Draw ZZ, drive crosstalk, spectator phase and gate errors on the device's layout."""
        from qiskit_gst.report.crosstalk_maps import overview  # matplotlib is slow to import.

        return overview(self._view())

    def report(self, path: str | PathLike[str]) -> None:
        """Write a self-contained HTML report, with maps of the device."""
        from qiskit_gst.report.crosstalk_page import crosstalk_page

        atomic_write(check_writable(path), crosstalk_page(self._view()))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the estimate as versioned JSON. The counts stay with the ``ExperimentData``."""
        save_json(path, "CrosstalkEstimate", self.__json_encode__())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read what :meth:`save` wrote."""
        return load_json(path, "CrosstalkEstimate", cls.__json_decode__)

    def _view(self) -> CrosstalkView:
        chip, searched = self._model.chip, len(self._searched)
        return CrosstalkView(
            device=chip.name,
            qubits=chip.qubits,
            links=chip.links,
            places=chip.places,
            skipped=chip.skipped,
            searched=searched,
            threshold=tables.threshold(searched),
            test=self.goodness_of_fit,
            **self._run,
            **{name: getattr(self, name) for name in CrosstalkView.TABLES},
        )

    def _encode(self) -> dict[str, Any]:
        dense = [[row.layer, list(row.qubits), to_json(row[2:])] for row in self._dense]
        run = {**self._run, "caveats": list(self._run["caveats"])}
        return {"model": self._model.encode(), "dense": dense, "run": run}

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        dense = [DenseRow(k, tuple(qubits), *from_json(rest)) for k, qubits, rest in value["dense"]]
        kinds = {"circuits": int, "shots": float, "caveats": tuple}
        run = {name: kind(value["run"][name]) for name, kind in kinds.items()}
        return cls._of(DeviceModel.decode(value["model"]), dense, run)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).__json_decode__, (self.__json_encode__(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __str__(self) -> str:
        return summary_text(self._view())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def __repr__(self) -> str:
        chip = self._model.chip
        return f"<CrosstalkEstimate: {len(chip.qubits)} qubits of {chip.name}>"


def _one_by_one(function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
    return [function(*call) for call in calls]


def estimate_from(
    description: Mapping[str, Any],
    records: Iterable[Mapping[str, Any]],
    mapper: Mapper = _one_by_one,
    caveats: Sequence[str] = (),
) -> CrosstalkEstimate:
    """Analyse a run.

    Args:
        description: What ``Programme.description`` returned.
        records: Each circuit's counts and metadata, in any order.
        mapper: Runs the regions' fits.
        caveats: What is known to be amiss with the records.
    """
    if "crosstalk" not in description:
        raise GSTError("The data are not from a CrosstalkTomography experiment.")
    chip = Chip.decode(description["crosstalk"]["chip"])
    rounds, planned = Rounds.decode(description["crosstalk"]["rounds"]), description["circuits"]
    counts = Marginals(chip, rounds, records)
    if counts.circuits < planned:
        lost = f"{planned - counts.circuits:,} of {planned:,} circuits have no counts"
        caveats = [*caveats, f"{lost}. The fit uses the others, so its error bars are wider."]
    with one_blas_thread():
        model = fit_device(chip, rounds, counts, mapper)
        dense = dense_rows(model, counts)
    run = {"circuits": counts.circuits, "shots": counts.shots, "caveats": tuple(caveats)}
    return CrosstalkEstimate._of(model, dense, run)
