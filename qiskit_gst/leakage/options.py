"""What a user asks of a fit of leakage, checked, and the choice between its two models."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.dataset import Dataset, note_origins, origin
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.levels import LEAKED, Levels
from qiskit_gst.core.readings import LeakedReadout, checked_readings, reads_as_two
from qiskit_gst.estimation.fitter import Fitter
from qiskit_gst.estimation.linear import Inversion
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.level_layout import LevelLayout, leaky_qubits
from qiskit_gst.leakage.coherent import fit_coherent
from qiskit_gst.leakage.incoherent import fit_incoherent
from qiskit_gst.leakage.model import CPTP
from qiskit_gst.leakage.uncertainty import LeakyUncertainty
from qiskit_gst.models.catalog import Model

KINDS = ("incoherent", "coherent")
# A gate set has 2.5 times as many elements with leakage, and its fit holds several square matrices.
MAX_GATES_ON_A_PAIR = 12
_QUBIT_MODELS = ("TP", "CPTP", "Lindblad", "H+S", "unitary", "depolarizing")
# Probabilities are fitted as if they came from this many shots, which outweighs the priors.
_EXACT_SHOTS = 1e7
# Below this p-value of the incoherent model, the coherent one is tried.
_DOUBT = 0.01


@dataclass(frozen=True, eq=False)
class LeakageRequest:
    """The options of ``fit`` that concern leakage.

    Attributes:
        dataset: The counts.
        target: The qubits' target.
        kind: One of ``KINDS``, or None to let the counts choose.
        readings: How each leaked qubit reads.
        digits: The outcomes of each qubit.
    """

    dataset: Dataset
    target: GateSet
    kind: str | None
    readings: tuple[LeakedReadout, ...]
    digits: int

    @classmethod
    def checked(
        cls, dataset: Dataset, target: GateSet, leakage: Any, readout: Any, options: tuple[Any, ...]
    ) -> "LeakageRequest | None":
        """Return the request, or None if leakage is not to be fitted.

        ``options`` are the model, the estimator, the gauge and the reference.
        """
        if isinstance(leakage, np.bool_):
            leakage = bool(leakage)
        if not (leakage is None or isinstance(leakage, bool) or str(leakage) in KINDS):
            raise GSTError(
                f"leakage must be True, False, 'incoherent' or 'coherent', not {leakage!r:.80}."
            )
        if leakage is False:
            if readout is not None:
                raise GSTError("leaked_readout has no effect with leakage=False.")
            return None
        asked, kind = leakage is not None or readout is not None, leakage
        reduced = _qubit_of(target)
        if reduced and (asked or not _unsupported("coherent", *options)):
            target, asked = reduced[0], True
            readout = reduced[1] if readout is None else readout
            kind = kind if kind in KINDS else "coherent"
        twos = _leaked_outcomes(dataset, target)
        if not (asked or twos):
            return None
        kind = kind if kind in KINDS else None
        qubits = leaky_qubits(target)
        if fault := _unsupported(kind, *options):
            why = "" if asked else f"The counts have the outcome {twos[0]!r}, a leaked level. "
            raise GSTError(f"{why}A fit of leakage {fault}.")
        if kind == "coherent" and qubits > 1:
            raise GSTError("The coherent model is for one qubit. On a pair, use leakage=True.")
        readings = checked_readings(readout, qubits, 3 if twos else 2)
        third = any(map(reads_as_two, readings))
        if twos and not third and "unknown" not in readings:
            raise GSTError(
                f"{origin(dataset, twos)}The counts have the outcome {twos[0]!r}, but "
                "leaked_readout gives a leaked qubit no chance of reading 2."
            )
        return cls(dataset, target, kind, readings, 3 if twos or third else 2)

    def on_qubits(self, start: Any) -> Any:
        """Return a first guess on the qubits' levels, if it has three, as an earlier fit's does."""
        if not (isinstance(start, GateSet) and start.dimension == 3 ** len(self.readings)):
            return start
        levels = Levels(len(self.readings))
        embed = levels.span.T @ levels.embed
        effects = {
            name: {
                label: sum(e for k, e in own.items() if k.replace(LEAKED, "1") == label) @ embed
                for label in own
                if LEAKED not in label
            }
            for name, own in start.measurements.items()
        }
        states = {name: state @ embed for name, state in start.preparations.items()}
        return GateSet(
            {k: embed.T @ gate @ embed for k, gate in start.gates.items()}, states, effects
        )

    def run(self, fitter: Fitter, start: Array | None) -> LeakyUncertainty:
        """Fit the counts. ``fitter`` is that of the qubits alone, on ``without_twos`` of them."""
        merged, model = fitter.problem, fitter.model
        assert isinstance(model, Model)
        if len(self.readings) > 1 and len(merged.layout.free_gates) > MAX_GATES_ON_A_PAIR:
            raise GSTError(
                f"A fit of leakage on a pair takes at most {MAX_GATES_ON_A_PAIR} free gates, not "
                f"{len(merged.layout.free_gates)}."
            )
        if not merged.layout.free_gates:
            raise GSTError("A fit of leakage needs a gate that is not fixed.")
        complete = isinstance(fitter.inversion, Inversion)
        problem = self._problem(LevelLayout(merged.layout, self.digits))
        qubits = CPTP if self.kind == "coherent" else model
        found = fit_incoherent(
            problem,
            _weighty(merged),
            qubits,
            self.readings,
            inversion=fitter.inversion,
            start=start,
        )
        plain = LeakyUncertainty(found, problem)
        if self.kind != "coherent" and not (
            self.kind is None
            and complete
            and len(self.readings) == 1
            and not _unsupported("coherent", model, "MLE", "default", None)
            and plain.violation.overall.p_value < _DOUBT
        ):
            return plain
        problem = self._problem(LevelLayout(merged.layout, self.digits, coherent=True))
        hopeless = np.inf
        if self.kind is None:
            # Most rejected counts have another cause, and coherence then explains little of it.
            excess = max(plain.violation.overall.two_delta_logl - problem.independent_outcomes, 0)
            hopeless = 1.3 * problem.independent_outcomes + 0.75 * excess
        if (coherent := fit_coherent(problem, found, hopeless)) is None:
            return plain
        wide = LeakyUncertainty(coherent, problem)
        return wide if self.kind == "coherent" or _is_needed(wide, plain) else plain

    def _problem(self, layout: LevelLayout) -> Problem:
        return _weighty(Problem.build(self.dataset, layout))


def without_twos(dataset: Dataset) -> Dataset:
    """Return the counts with each digit 2 read as a 1."""
    if not any(LEAKED in outcome for outcome in dataset.outcomes):
        return dataset
    rows = []
    for sequence, counts in dataset.items():
        row = Counter[str]()
        for outcome, count in counts.items():
            row[outcome.replace(LEAKED, "1")] += count  # type: ignore[assignment]
        rows.append((sequence, row))
    merged = Dataset(rows, qubit_labels=dataset.qubit_labels)
    note_origins(merged, dataset._origins)
    return merged


def _weighty(problem: Problem) -> Problem:
    exact = problem.holds_probabilities
    return problem.with_counts(problem.counts * _EXACT_SHOTS) if exact else problem


def _is_needed(wide: LeakyUncertainty, plain: LeakyUncertainty) -> bool:
    """Whether coherence explains the counts, or most of what the incoherent model leaves."""
    first, second = plain.violation.overall, wide.violation.overall
    gain = first.two_delta_logl - second.two_delta_logl
    significant = gain > chdtri(max(first.dof - second.dof, 1) + 10, 1e-3)
    return bool(significant and (not second.rejected or second.n_sigma < first.n_sigma / 4))


def _leaked_outcomes(dataset: Dataset, target: GateSet) -> list[str]:
    """Return the outcomes with a digit 2, if the target reads only bits."""
    known = {outcome for effects in target.measurements.values() for outcome in effects}
    if not target.num_qubits or any(outcome.strip("01") for outcome in known):
        return []
    return [k for k in dataset.outcomes if LEAKED in k and not k.strip("012 ")]


def _unsupported(kind: str | None, model: Any, estimator: str, gauge: Any, reference: Any) -> str:
    """Return what a fit of leakage needs and these options lack, if anything."""
    if estimator != "MLE":
        return f"needs the estimator 'MLE', not {estimator!r}"
    if gauge != "default" or reference is not None:
        return "sets its own gauge, so it takes no gauge and no reference"
    allowed = _QUBIT_MODELS[:3] if kind == "coherent" else _QUBIT_MODELS
    if not isinstance(model, Model) or {model.default, *model.gates.values()} - {*allowed}:
        which = "that is coherent " if kind == "coherent" else ""
        return f"{which}takes the models {', '.join(allowed)}, not {model.name!r}"
    if model.spam not in (None, "TP", "CPTP"):
        return f"takes the SPAM models TP and CPTP, not {model.spam!r}"
    return ""


def _qubit_of(target: GateSet) -> tuple[GateSet, str] | None:
    """Return the qubit's target and how level 2 reads, if a three-level target never leaves it."""
    if target.dimension != 3 or target.instruments:
        return None
    levels = Levels(1, coherent=True)
    embed, leaked = levels.embed, levels.leaked(0)
    outflows = [leaked @ gate @ levels.kept for gate in target.gates.values()]
    if np.abs([*outflows, *(leaked @ s for s in target.preparations.values())]).max() > 1e-9:
        return None
    digits, measurements = set(), {}
    for name, effects in target.measurements.items():
        digit = max(effects, key=lambda k: effects[k] @ leaked)
        third = effects.get(LEAKED, leaked)
        if {*effects} - {LEAKED} != {"0", "1"} or not np.allclose(third, leaked, atol=1e-9):
            return None
        if not np.allclose(basis.to_operator(effects[digit])[2], [0, 0, 1], atol=1e-9):
            return None
        digits.add(digit)
        measurements[name] = {k: effect @ embed for k, effect in effects.items() if k != LEAKED}
    if len(digits) > 1:
        return None
    gates = {name: embed.T @ gate @ embed for name, gate in target.gates.items()}
    states = {name: state @ embed for name, state in target.preparations.items()}
    return GateSet(gates, states, measurements), digits.pop()
