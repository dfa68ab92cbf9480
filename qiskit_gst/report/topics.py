"""What an estimate has to say beyond its table of gates, in the order to say it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from qiskit_gst.core.timed import TimedDataset
from qiskit_gst.report import lab_terms, mid_circuit
from qiskit_gst.report.diagnosis import diagnosis_lines, diagnosis_section
from qiskit_gst.report.leakage import leakage_lines, leakage_section
from qiskit_gst.report.sections import Section
from qiskit_gst.report.view import EstimateView

_MISREAD = (
    "The model is rejected, so these figures are in doubt. If level 2 mostly reads as 1, fit again "
    'with leaked_readout="1".'
)
_UNTIMED = "A fit of leakage does not test for drift. To use the times, fit with leakage=False."


@dataclass(frozen=True)
class Topic:
    """One subject, such as leakage.

    Attributes:
        title: What stands above its lines in the summary.
        lines: Those lines. With none, the summary leaves it out.
        section: Makes its part of the report, which takes time to draw.
    """

    title: str
    lines: list[str]
    section: Callable[[], Section]


def topics(estimate: EstimateView) -> Iterator[Topic]:
    """Yield each subject on which the estimate has something to say."""
    supported = not estimate.findings.attrs["missing"]

    def knobs() -> Section:
        tables = estimate.coherence_times, estimate.assignment_errors, estimate.invariant_rates
        return lab_terms.knobs_section(estimate.calibration, *tables)

    if (leaks := estimate.leakage) is not None:
        shown = partial(leakage_section, leaks, estimate.leakage_by_depth, estimate.fixed_gates)
        lines = leakage_lines(leaks, estimate.fixed_gates)
        if estimate.goodness_of_fit.rejected:
            lines.append(_MISREAD)
        if isinstance(estimate.dataset, TimedDataset):
            lines.append(_UNTIMED)
        yield Topic("Leakage", lines, shown)
    found, rejected = (estimate.diagnosis, estimate._drift), estimate.goodness_of_fit.rejected
    if rejected or estimate.diagnosis["p_value"].notna().any():
        title, lines = diagnosis_lines(*found, rejected=rejected)
        yield Topic(title.rstrip(":"), lines, partial(diagnosis_section, *found, rejected=rejected))
    yield Topic("Knobs", [], knobs)  # The summary's own advice has its lines.
    if not (table := estimate.instrument_metrics).empty:
        lines = mid_circuit.instrument_lines(table, estimate.fixed_gates)
        lines += mid_circuit.neighbour_findings(table) if supported else []
        section = partial(mid_circuit.instrument_section, table, findings=supported)
        yield Topic("Mid-circuit measurement and reset", lines, section)
