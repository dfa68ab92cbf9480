"""A device's crosstalk in a few lines of words."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from qiskit_gst.assessment.findings import with_error
from qiskit_gst.assessment.goodness import GoodnessOfFit
from qiskit_gst.report.text import p_value, plain, small, table

if TYPE_CHECKING:
    import pandas as pd

_LINE_WIDTH = 100
_MOST_COUPLERS, _MOST_TERMS, _MOST_NAMES = 5, 3, 6


@dataclass(frozen=True)
class CrosstalkView:
    """What is shown of a ``CrosstalkEstimate``. The tables are its own.

    Attributes:
        device: The backend's name.
        qubits: The physical qubits.
        links: The pairs that are drawn as neighbours.
        places: Where the backend draws each qubit, if it says.
        skipped: The faulty qubits and couplers.
        searched: The number of crosstalk terms that were measured.
        threshold: The error bars from zero at which one is a finding.
        test: Of the whole model.
        circuits: The number with counts.
        shots: Their shots in all.
        caveats: What was amiss with the counts.
    """

    device: str
    qubits: Sequence[int]
    links: Sequence[Sequence[int]]
    places: Sequence[Sequence[float]]
    skipped: Sequence[Sequence[int]]
    searched: int
    threshold: float
    test: GoodnessOfFit
    circuits: int
    shots: float
    caveats: Sequence[str]
    zz: "pd.DataFrame"
    drive_crosstalk: "pd.DataFrame"
    spectator_phase: "pd.DataFrame"
    metrics: "pd.DataFrame"
    findings: "pd.DataFrame"
    regions: "pd.DataFrame"
    dense_layers: "pd.DataFrame"

    TABLES: ClassVar[tuple[str, ...]] = (
        *("zz", "drive_crosstalk", "spectator_phase", "metrics"),
        *("findings", "regions", "dense_layers"),
    )


def qubits_of(name: str) -> tuple[int, ...]:
    """Return the physical qubits in a name such as ``"Q2_Q3"``."""
    return tuple(int(part[1:]) for part in name.split("_"))


def counted(count: int, noun: str) -> str:
    """Write a number of things."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _short(value: float) -> str:
    return f"{value:.1e}".replace("e-0", "e-") if value else "0"


def _some(names: Sequence[Any]) -> str:
    rest = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + rest


def scope(view: CrosstalkView) -> str:
    """Say what was measured."""
    parts = counted(len(view.qubits), "qubit"), counted(len(view.zz), "pair")
    source = f"{view.circuits:,} circuits and {view.shots:,.0f} shots"
    return f"{' and '.join(parts)} of {view.device}, from {source}."


def found_headline(view: CrosstalkView) -> str:
    """Say how much crosstalk there is."""
    if not view.searched:
        return "No crosstalk could be measured."
    bar = f"{counted(view.searched, 'term')} searched"
    if view.findings.empty:
        return f"No crosstalk found: none of the {bar} is {view.threshold:.1f} error bars from 0."
    couplers = counted(view.findings["coupler"].nunique(), "coupler")
    return (
        f"Crosstalk on {couplers}: {len(view.findings)} "
        f"of the {bar} stand out, by over {view.threshold:.1f} error bars."
    )


def finding_text(row: Any) -> str:
    """Describe one row of the findings."""
    if row.kind == "zz":
        return f"ZZ of {with_error(row.value / 1e3, row.std / 1e3)} kHz"
    source = "its entangler" if row.kind == "spectator_z" else f"sx on {row.source}"
    angle = with_error(row.value * 1e3, row.std * 1e3)
    return f"{source} turns Q{row.victim} by {angle} mrad about {row.kind[-1].upper()}"


def coupler_rows(view: CrosstalkView, couplers: int | None, terms: int | None) -> list[list[str]]:
    """Return a table of the couplers with findings, the worst first."""
    totals = view.findings.groupby("coupler", sort=False)["infidelity"].sum()
    rows = [["Coupler", "Adds error", "Crosstalk"]]
    for name, total in list(totals.sort_values(ascending=False, kind="stable").items())[:couplers]:
        texts = [
            finding_text(row)
            for row in view.findings[view.findings["coupler"] == name].itertuples()
        ]
        if terms and len(texts) > terms:
            texts = [*texts[: terms - 1], f"and {len(texts) - terms + 1} smaller terms"]
        rows += [
            [name, _short(total), texts[0]],
            *(["", "", text] for text in texts[1:]),
        ]
    return rows


def verdict(view: CrosstalkView) -> tuple[str, str]:
    """Return ``"good"``, ``"doubtful"`` or ``"rejected"``, and whether the model fits, in words."""
    good, total = int((view.regions["status"] == "good").sum()), len(view.regions)
    if not view.test.dof:
        return "doubtful", "No region could be fitted."
    chance = p_value(view.test.p_value)
    where = f"The model fits in {good} of {counted(total, 'region')}"
    if view.test.rejected:
        return "rejected", f"{where}, and is rejected as a whole (p-value {chance})."
    return (
        "good" if good == total and not view.caveats else "doubtful",
        f"{where} (p-value {chance}).",
    )


def troubles(view: CrosstalkView, most: int | None = None) -> list[str]:
    """Return a sentence for each flagged region, those with no values first."""
    flagged = view.regions[view.regions["status"] != "good"]
    flagged = flagged.sort_values("n_sigma", ascending=False, na_position="first", kind="stable")
    lines = [f"{row.Index} is {row.status}. {row.reason}" for row in flagged.itertuples()]
    if most and len(lines) > most:
        return [*lines[: most - 1], f"So are {len(lines) - most + 1} more: see the table regions."]
    return lines


def dense_text(view: CrosstalkView) -> str:
    """Say whether the dense layers are as predicted."""
    layers = view.dense_layers
    tested, found = layers["p_value"].count(), layers[layers["detected"]]
    if not tested:
        return "The dense layers could not be tested."
    if found.empty:
        return (
            f"Dense layers are as predicted at all {tested:,} places tested, to a median of "
            f"{_short(layers['excess_std'].median())} for each cycle."
        )
    worst = found.sort_values("excess", ascending=False).itertuples()
    places = [
        f"{small(r.excess, r.excess_std)} on {r.Index[1]} in layer {r.Index[0]}" for r in worst
    ]
    return f"Playing together adds error to each cycle: {_some(places)}."


def gate_rows(view: CrosstalkView) -> list[list[str]]:
    """Return a table of each kind of gate's median and worst errors."""
    rows = [["Gate", "Median stochastic", "Median coherent", "Worst error per gate"]]
    for gate, own in view.metrics.dropna().groupby("gate", sort=False):
        medians = (own[f"{kind}_infidelity"].median() for kind in ("stochastic", "coherent"))
        name, _ = place = own["average_gate_infidelity"].idxmax()
        worst = small(*own.loc[place, ["average_gate_infidelity", "average_gate_infidelity_std"]])
        rows.append([str(gate), *map(_short, medians), f"{worst} on {name}"])
    return rows


def skipped_text(view: CrosstalkView) -> list[str]:
    """Say what the backend reports as faulty, if anything."""
    names = ["_".join(f"Q{qubit}" for qubit in qubits) for qubits in view.skipped]
    return [f"Skipped, as the backend reports them faulty: {_some(names)}."] * bool(names)


def summary_text(view: CrosstalkView) -> str:
    """Return what printing an estimate shows."""

    def wrapped(*texts: str) -> list[str]:
        return [line for text in texts for line in textwrap.wrap(plain(text), _LINE_WIDTH)]

    def indented(rows: list[list[str]]) -> list[str]:
        return [f"  {line}" for line in table(rows)] * (len(rows) > 1)

    rest = view.findings["coupler"].nunique() - _MOST_COUPLERS
    paragraphs = [
        wrapped(found_headline(view))
        + indented(coupler_rows(view, _MOST_COUPLERS, _MOST_TERMS))
        + [f"  The table findings has {counted(rest, 'more coupler')}."] * (rest > 0),
        indented(gate_rows(view)),
        wrapped(verdict(view)[1], *troubles(view, _MOST_COUPLERS), dense_text(view), *view.caveats),
        wrapped(scope(view), *skipped_text(view)),
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)
