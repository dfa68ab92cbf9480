"""The entry points from counts to an estimate."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from qiskit_gst.analysis.estimate import Estimate, derived
from qiskit_gst.analysis.head_start import HeadStart
from qiskit_gst.analysis.leaky import LeakyDerived
from qiskit_gst.analysis.record import (
    ESTIMATOR_NAMES,
    ROBUST,
    FitRecord,
    base_estimator,
    checked_durations,
    matching_elements,
)
from qiskit_gst.analysis.support import is_responsive
from qiskit_gst.assessment.information import information_at, undetermined_directions
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import gate_names, instance, listing, no_more_options, one_of
from qiskit_gst.core.dataset import Dataset, origin
from qiskit_gst.core.gate_set import GateSet, check_target
from qiskit_gst.core.sequences import Word, as_word
from qiskit_gst.core.standard_gates import infer_target
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.estimation.fitter import Fit, Fitter
from qiskit_gst.estimation.gauge_options import GaugeStage, as_gauge
from qiskit_gst.estimation.labels import find_relabeling
from qiskit_gst.estimation.linear import SpanError, invert
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.forward.layout import layout_of
from qiskit_gst.leakage.options import LeakageRequest, without_twos
from qiskit_gst.leakage.uncertainty import qubit_elements
from qiskit_gst.models.catalog import Model, as_model
from qiskit_gst.models.custom import CustomModel

# The Fisher matrix has the square of this many entries: 290 MB.
MAX_ELEMENTS = 6000
# Shots for each parameter, below which the likelihood is too rugged to trust.
_FEWEST_SHOTS = 20


@public
@one_blas_thread()
def fit(
    dataset: Dataset,
    target: GateSet | Mapping[str, Any] | None = None,
    *,
    model: str | Mapping[str, str] | Model | CustomModel = "CPTP",
    fixed_gates: Iterable[str] | None = None,
    estimator: str = "MLE",
    gauge: str | GaugeStage | Iterable[GaugeStage] | None = "default",
    reference: GateSet | None = None,
    start: GateSet | None = None,
    durations: Mapping[str, float] | None = None,
    leakage: bool | str | None = None,
    leaked_readout: Any = None,
    **unknown: Any,
) -> Estimate:
    """Estimate a gate set from counts.

    Args:
        dataset: The counts.
        target: The ideal gate set, or the mapping that ``GateSet.ideal`` takes. Default: inferred
            from standard gate names.
        model: ``"CPTP"``, ``"TP"``, ``"full"``, ``"CP"``, ``"Lindblad"``, ``"H+S"``, ``"unitary"``,
            ``"depolarizing"`` or ``"shared-depolarizing"``; such names by gate; a ``Model``; or a
            ``CustomModel``.
        fixed_gates: Gates to hold at their ideal value, such as a virtual Z.
        estimator: ``"MLE"`` (maximum likelihood), ``"robust"`` (which allows for the causes that
            the diagnosis finds), ``"chi2"`` (minimum chi-squared), ``"LGST"`` (linear GST),
            ``"LGST-MLE"`` (the likelihood of linear GST's circuits) or ``"eLGST"``.
        gauge: ``"default"``, the paper's ``"three-stage"``, ``"none"``, ``GaugeStage`` objects, or
            ``"relative to x"``, which makes the gate ``x`` the reference, for the knobs too.
        reference: The gate set that the gauge is optimised towards. Default: the target.
        start: A first guess, in any gauge. Default: linear GST, or else the target.
        durations: The seconds that each gate takes, which give detunings in Hz, T1 and T2.
        leakage: Whether each qubit may leak to a third level, or the model for that:
            ``"incoherent"`` or, on one qubit, ``"coherent"``. True takes the coherent one only if
            the counts need it. Default: on if the counts have a digit 2 that the target lacks.
        leaked_readout: How a leaked qubit reads: ``"0"``, ``"1"``, ``"2"``, ``"unknown"``, a chance
            for each digit, or a list of those by qubit. Default: the counts' highest digit.
        **unknown: Refused, with a ``GSTError``.
    """
    diagnoses = unknown.pop("_diagnoses", estimator == ROBUST)
    no_more_options(unknown, "fit")
    options = as_model(model), one_of(estimator, ESTIMATOR_NAMES, "estimator"), as_gauge(gauge)
    ideal = _target(dataset, target)
    leaky = LeakageRequest.checked(dataset, ideal, leakage, leaked_readout, (*options, reference))
    if leaky is None:
        problem = _problem(dataset, ideal, fixed_gates)
    else:
        problem = _problem(without_twos(dataset), leaky.target, fixed_gates)
        start = leaky.on_qubits(start)
    layout = problem.layout
    if isinstance(durations, Mapping):
        unplayed = set(ideal.gates) - set(layout.target.gates)
        durations = {name: value for name, value in durations.items() if name not in unplayed}
    seconds = checked_durations(durations, layout.target)
    towards = (
        layout.ideal if reference is None else matching_elements(layout, reference, "reference")
    )
    fitter = Fitter(problem, options[0], base_estimator(estimator), options[2], towards)
    first = None if start is None else matching_elements(layout, start, "start")
    spread = None if leaky is None else leaky.run(fitter, first)
    head_start = HeadStart(fitter, dataset, diagnoses)
    if spread is None:
        result = fitter.run(first, head_start)
    else:
        found = spread.fit
        result = Fit(qubit_elements(found.model.layout, found.elements), found.converged)
    doubts = tuple(_doubts(fitter, result))
    for doubt in doubts:
        warn(doubt)
    record = FitRecord(dataset, layout, *options, reference, result, doubts, durations=seconds)
    record = record if spread is None else replace(record, leakage=spread.fit)
    estimate = Estimate._from_record(record, fitter)
    head_start.hand_to(derived(estimate))
    if spread is not None and isinstance(behind := derived(estimate), LeakyDerived):
        behind.adopt(spread)
    if estimator == ROBUST:
        return estimate._changed(fit=derived(estimate).robustness.robust_fit(fitter))
    return estimate


@public
@dataclass(frozen=True, eq=False)
class LinearEstimate:
    """The result of :func:`linear_gst`.

    Attributes:
        gate_set: The estimate, in the gauge where the fiducial states are the target's.
        singular_values: Those of the Gram matrix. The first d² should stand well above the rest.
        prep_fiducials: The preparation fiducials that were used.
        meas_fiducials: The measurement fiducials that were used.
    """

    gate_set: GateSet
    singular_values: Array
    prep_fiducials: tuple[Word, ...]
    meas_fiducials: tuple[Word, ...]


@public
@one_blas_thread()
def linear_gst(
    dataset: Dataset,
    target: GateSet | Mapping[str, Any] | None = None,
    *,
    prep_fiducials: Iterable[Iterable[str]] | None = None,
    meas_fiducials: Iterable[Iterable[str]] | None = None,
    fixed_gates: Iterable[str] | None = None,
) -> LinearEstimate:
    """Run overcomplete linear GST alone, with no constraint and no gauge optimisation.

    For metrics and error bars, use ``fit(..., estimator="LGST")``.

    Args:
        dataset: Counts of every pair of fiducials, around nothing and around each free gate.
        target: As in :func:`fit`.
        prep_fiducials: Default: found from the circuits.
        meas_fiducials: Default: found from the circuits.
        fixed_gates: Gates that are not estimated.

    Raises:
        GSTError: If circuits are missing, or if the fiducials do not span.
    """
    if (prep_fiducials is None) != (meas_fiducials is None):
        raise GSTError("Give both prep_fiducials and meas_fiducials, or neither.")
    given = [None if w is None else list(map(as_word, w)) for w in (prep_fiducials, meas_fiducials)]
    problem = _problem(dataset, target, fixed_gates)
    inversion = invert(problem, *given)
    values = inversion.singular_values
    if values[problem.layout.width - 1] < 2 * inversion.noise:
        warn(
            f"The fiducials barely span: the Gram matrix's least needed singular value is "
            f"{values[problem.layout.width - 1]:.2g}, and shot noise gives {inversion.noise:.2g}."
        )
    gate_set = problem.layout.unpack(inversion.elements)
    return LinearEstimate(gate_set, values, tuple(inversion.preps), tuple(inversion.meas))


def _target(dataset: Any, target: Any) -> GateSet:
    instance(dataset, Dataset, "dataset (see read_dataset and Dataset)")
    if target is None:
        target = infer_target(dataset)
    elif isinstance(target, Mapping):
        target = GateSet.ideal(target)
    instance(target, GateSet, "target")
    check_target(target)
    return target


def _problem(dataset: Any, target: Any, fixed_gates: Iterable[str] | None) -> Problem:
    """Check the arguments that describe the experiment."""
    target = _target(dataset, target)
    fixed = gate_names(fixed_gates, target.gates, "fixed_gates")
    played = set(dataset.gate_names)
    if unknown := sorted(played - {*target.gates, *target.preparations, *target.measurements}):
        raise GSTError(
            f"{origin(dataset, unknown)}Unknown gate {listing(unknown)}: the target has "
            f"{listing(target.gates)}. Give a target that has every gate of the circuits."
        )
    if unplayed := [name for name in target.gates if name not in played and name not in fixed]:
        if len(unplayed) == len(target.gates):
            raise GSTError("No circuit plays any gate of the target.")
        warn(f"No circuit plays {listing(unplayed)}, which the estimate leaves out.")
        every = {**target.gates, **target.instruments}
        gates = {name: gate for name, gate in every.items() if name not in unplayed}
        target = GateSet(gates, target.preparations, target.measurements)
    layout = layout_of(target, fixed)
    if layout.size > MAX_ELEMENTS:
        raise GSTError(
            f"This gate set has {layout.size:,} elements to fit, and the limit is {MAX_ELEMENTS:,}."
        )
    return Problem.build(dataset, layout)


def _doubts(fitter: Fitter, result: Fit) -> Iterator[str]:
    if not result.converged:
        yield ("The fit did not converge, so the estimate may not be the best gate set.")
    shallow = fitter.problem.shallow
    judged = result.elements if result.tp_elements is None else result.tp_elements
    if relabeling := find_relabeling(shallow, shallow.table.probabilities(judged)):
        yield (relabeling.advice())
    space, used = fitter.space, fitter.used
    if used.shots.sum() < _FEWEST_SHOTS * space.size and not used.holds_probabilities:
        yield (
            f"There are only {used.shots.sum():.0f} shots for {space.size} parameters. The fit may "
            "have found a local maximum, and the error bars may be far too narrow."
        )
    if isinstance(fitter.inversion, SpanError):
        yield str(fitter.inversion)
    elif not is_responsive(fitter.problem, fitter.inversion):
        yield "All the circuits give much the same counts, so they say little. Check the readout."
    # Where linear GST works, the circuits determine everything.
    if isinstance(fitter.inversion, GSTError):
        information = information_at(space, used, space.parameters(result.elements))
        unseen = undetermined_directions(information) - result.pinned * len(space.frame_generators)
        if unseen > 0:
            yield (
                f"The circuits leave {unseen} directions of the model undetermined, and there the "
                "estimate is arbitrary. Add circuits, or fit a smaller model."
            )
