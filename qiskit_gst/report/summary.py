"""The verdict on an estimate, which the terminal, Jupyter and the report all open with."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from math import isnan
from typing import TYPE_CHECKING

from qiskit_gst.assessment.goodness import GoodnessOfFit
from qiskit_gst.report import lab_terms
from qiskit_gst.report.diagnosis import cause_names
from qiskit_gst.report.text import brief, p_value, plain, shortened, small, table
from qiskit_gst.report.topics import topics
from qiskit_gst.report.view import EstimateView

if TYPE_CHECKING:
    pass

_NAME_WIDTH = 32
_LINE_WIDTH = 100


@dataclass(frozen=True)
class Summary:
    """An estimate in a few lines of words.

    Attributes:
        status: ``"good"``, ``"doubtful"`` or ``"rejected"``.
        headline: Whether the model fits.
        test: The figures behind the headline.
        scope: What was fitted to what.
        caveats: Reasons to doubt the error bars.
        header: The titles of the table of gates.
        rows: Its cells. The first is the gate's name.
        notes: What to know in reading the table.
        readout: The assignment errors of each qubit.
        spam: The SPAM error.
        advice: Where to begin.
        recalibrate: The largest coherent errors.
        others: The largest errors of other kinds.
        topics: The lines on each further subject, by its title.
    """

    status: str
    headline: str
    test: str
    scope: str
    caveats: tuple[str, ...]
    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    readout: list[str]
    spam: str
    advice: str
    recalibrate: list[str]
    others: list[str]
    topics: dict[str, list[str]]


def summarize(estimate: EstimateView, simulated: Mapping[str, float] | None = None) -> Summary:
    """Return the summary, with the true average gate infidelities if they are known."""
    # The findings go first, as they let the error bars and the tests share the cores.
    findings, test, spam = estimate.findings, estimate.goodness_of_fit, estimate.spam_error
    status, headline = _verdict(estimate)
    columns = _columns(estimate, simulated)
    allowance = f" (wildcard {small(estimate.wildcard.spam)})" if test.rejected else ""
    return Summary(
        status=status,
        headline=headline,
        test=_test(test, "TP fit" if estimate.leakage is None else "with leakage"),
        scope=(
            f"{estimate.model} model, {len(estimate.dataset):,} circuits, "
            f"{estimate.dataset.counts.sum():,.0f} shots"
        ),
        caveats=estimate.caveats,
        header=list(columns),
        rows=[list(row) for row in zip(*columns.values(), strict=True)],
        spam=small(spam.n, spam.s) + allowance,
        readout=lab_terms.readout_lines(estimate.assignment_errors),
        notes=[lab_terms.GAUGE_NOTE] if lab_terms.GAUGE_COLUMN in columns else [],
        advice=_advice(estimate),
        recalibrate=lab_terms.wrong_knobs(findings),
        others=lab_terms.other_errors(findings),
        topics={topic.title: topic.lines for topic in topics(estimate) if topic.lines},
    )


def as_text(summary: Summary, encoding: str = "utf-8") -> str:
    """Lay a summary out for a terminal with this encoding."""

    def wrapped(text: str, lead: str = "") -> list[str]:
        line, indent = lead + plain(brief(text), encoding), " " * len(lead)
        return textwrap.wrap(line, _LINE_WIDTH, subsequent_indent=indent)

    cells = [[shortened(name, _NAME_WIDTH), *rest] for name, *rest in summary.rows]
    lines = wrapped(summary.headline) + wrapped(summary.test)
    for caveat in summary.caveats:
        lines += wrapped(caveat, "! ")
    lines += ["", *wrapped(f"{summary.scope}. Error bars are one standard deviation."), ""]
    lines += table([[plain(cell, encoding) for cell in row] for row in [summary.header, *cells]])
    for text in [*summary.notes, "", *summary.readout, f"SPAM error: {summary.spam}", ""]:
        lines += wrapped(text) or [""]
    lines += wrapped(summary.advice)
    lists = {"Recalibrate first": summary.recalibrate, "Other errors": summary.others}
    for title, findings in (lists | summary.topics).items():
        lines += [*[""] * (title in summary.topics), f"{title}:"] if findings else []
        lines += [line for finding in findings for line in wrapped(finding, "  - ")]
    return "\n".join(lines)


def _advice(estimate: EstimateView) -> str:
    sentences = [lab_terms.advice(estimate.findings)]
    if estimate.leakage is not None and "coherent" in set(estimate.findings["kind"]):
        sentences.append("That leaves leakage out.")
    if estimate.calibration.attrs["fit"] == "robust":
        sentences.append("Knobs and advice are from the robust fit.")
    return " ".join(sentences)


def _test(test: GoodnessOfFit, tested: str) -> str:
    if isnan(test.n_sigma):
        return "The values below are the best fit, with no error bars."
    fitted = f"{tested}: 2ΔlogL = {test.two_delta_logl:z.1f}, {test.dof} degrees of freedom"
    if isnan(test.p_value):
        return f"A search that failed says nothing about the device ({fitted})."
    chance = p_value(test.p_value)
    return f"N_sigma = {test.n_sigma:z.2f}, p {'' if '<' in chance else '= '}{chance} ({fitted})"


def _verdict(estimate: EstimateView) -> tuple[str, str]:
    test = estimate.goodness_of_fit
    if isnan(test.n_sigma):
        return "doubtful", "The model cannot be tested without shots."
    if isnan(test.p_value):
        return "doubtful", "The fit did not converge."
    causes = cause_names(estimate.diagnosis)
    if test.rejected:
        other = ", or a fixed gate is not ideal" if estimate.fixed_gates else ""
        why = f"the counts show {causes}" if causes else f"the gates are not Markovian{other}"
        return "rejected", f"The model is rejected: {why}."
    if not test.dof:
        return "doubtful", "There are too few circuits to test the model."
    if causes:
        return "doubtful", f"The overall test passes, but the counts show {causes}."
    if estimate.caveats:
        return "doubtful", "No test rejects the model, but this estimate is in doubt."
    return "good", "The model fits: no test rejects it."


def _columns(estimate: EstimateView, simulated: Mapping[str, float] | None) -> dict[str, list[str]]:
    metrics = estimate.metrics

    def cells(name: str) -> list[str]:
        rows = zip(metrics.index, metrics[name], metrics[f"{name}_std"], strict=True)
        return ["fixed" if g in estimate.fixed_gates else small(v, bar) for g, v, bar in rows]

    columns = {"Gate": list(metrics.index), "Avg. infidelity": cells("average_gate_infidelity")}
    if not estimate.findings.attrs["missing"] and (
        ranges := lab_terms.gauge_cells(estimate._infidelity_ranges, list(metrics.index))
    ):
        columns[lab_terms.GAUGE_COLUMN] = ranges
    if simulated is not None:
        columns["Simulated"] = [small(simulated[gate]) for gate in metrics.index]
    columns["Diamond distance"] = cells("diamond_distance")
    if estimate.goodness_of_fit.rejected:
        columns["Wildcard"] = [small(estimate.wildcard.gates[gate]) for gate in metrics.index]
    # The share of an error that cannot be told from zero is noise.
    seen = metrics["process_infidelity"] > 2 * metrics["process_infidelity_std"] + 1e-12
    shares = metrics["coherent_share"].where(seen).fillna(-1)
    columns["Coherent"] = [_percent(share) if share >= 0 else "-" for share in shares]
    return columns


def _percent(share: float) -> str:
    return "< 1%" if share < 0.01 else f"{share:.0%}"
