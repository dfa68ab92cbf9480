"""The experiment design: which circuits to run."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

from qiskit_gst.core import checks
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.sequences import GateSequence, Word, as_word, sequence_key
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.design.completeness import DesignCheck, check_design, fiducial_gaps, germ_gaps
from qiskit_gst.design.depths import AUTO_CEILING, checked_depth, depth_ladder, useful_depth
from qiskit_gst.design.error_rates import decay_rates, error_rates
from qiskit_gst.design.fiducials import Side, known_gates
from qiskit_gst.design.forecast import (
    DEFAULT_GATE_ERROR,
    Forecast,
    assumed_gate_set,
    forecast_design,
)
from qiskit_gst.design.pairs import REDUCTIONS
from qiskit_gst.design.request import (
    MAX_CIRCUITS,
    Plaquette,
    Search,
    Words,
    circuit_blocks,
    fiducials_and_germs,
    germ_limits,
    unitary_target,
)
from qiskit_gst.exceptions import GSTError, public, warn
from qiskit_gst.forward.layout import Layout

_DEFAULT_FRACTION = 0.25
_LISTED = 12


@public
@dataclass(frozen=True, repr=False)
class Design(Serializable):
    """The circuits of a GST experiment. Make one with :meth:`create`. Printing gives a summary.

    Attributes:
        target: The ideal gate set.
        fixed_gates: The gates that are taken to be exact.
        prep_fiducials: The gates played before a germ. One may begin with a preparation's name.
        meas_fiducials: The gates played after it. One may end with a measurement's name.
        germs: The short circuits that are repeated.
        depths: At depth L, a germ of n gates is repeated L // n times.
    """

    target: GateSet
    fixed_gates: Word
    prep_fiducials: Words
    meas_fiducials: Words
    germs: Words
    depths: tuple[int, ...]
    _blocks: tuple[Plaquette, ...]
    # The gates that were designed for. They differ from the target if they came from an estimate.
    _unitaries: GateSet

    @classmethod
    def create(
        cls,
        target: Any,
        *,
        max_depth: int | str | None = None,
        fixed_gates: Iterable[str] | None = None,
        seed: checks.Seed = None,
        depth_base: float = 2,
        depths: Iterable[int] | None = None,
        germ_depths: Mapping[Word, int] | None = None,
        germs: str | Iterable[Sequence[str]] | None = None,
        prep_fiducials: Iterable[Sequence[str]] | None = None,
        meas_fiducials: Iterable[Sequence[str]] | None = None,
        pair_reduction: str | None = "per_germ",
        pair_fraction: float | None = None,
        backend: Any = None,
        physical_qubits: Iterable[int] | None = None,
        gate_errors: Mapping[str, float] | None = None,
        **unknown: Any,
    ) -> "Design":
        """Design an experiment that measures every error of a gate set.

        Args:
            target: A ``GateSet``, or an earlier ``Estimate``. Noisy gates stand for their nearest
                unitaries.
            max_depth: The most gates between the fiducials. ``"auto"`` stops each germ where
                decoherence ends its gain, and needs ``backend`` or ``gate_errors``.
            fixed_gates: Gates taken to be exact, such as a virtual Z. Default: none, or those of
                the estimate.
            seed: Varies the search. Without one, too, the design is always the same.
            depth_base: The ratio of one depth to the one before.
            depths: A list of depths to use instead. ``max_depth`` is then optional.
            germ_depths: A lower maximum depth for some of the germs.
            germs: ``"lean"`` is complete at the target, and ``"robust"`` also under small unitary
                errors. The default is robust for one qubit and lean otherwise. Or your own list.
            prep_fiducials: Your own list of preparation fiducials.
            meas_fiducials: Your own list of measurement fiducials.
            pair_reduction: ``"per_germ"`` chooses fiducial pairs for each germ and depth,
                ``"global"`` chooses one set for all, ``"random"`` draws them, and None keeps all.
            pair_fraction: The share of pairs that ``"random"`` draws. Default: a quarter.
            backend: A ``BackendV2`` whose reported errors decide ``max_depth="auto"``.
            physical_qubits: The backend's qubits that the gates act on.
            gate_errors: Average gate infidelities by gate name, which override the backend's.
            unknown: Refused.

        Raises:
            GSTError: If the gates cannot be informationally complete, or are too large.
        """
        checks.no_more_options(unknown, "Design.create")
        ideal, layout = unitary_target(target, fixed_gates)
        request = Search.checked(layout, prep_fiducials, meas_fiducials, germs, seed)
        fraction = _checked_fraction(pair_reduction, pair_fraction)
        limits = germ_limits(germ_depths, layout)
        rates = error_rates(layout, backend, physical_qubits, gate_errors)
        deepest, decay = None, None
        if isinstance(max_depth, str):
            checks.one_of(max_depth, ["auto"], "max_depth")
            deepest, decay = AUTO_CEILING if depths is None else None, decay_rates(layout, rates)
        elif max_depth is not None:
            deepest = checked_depth(max_depth, "max_depth")
        ladder = depth_ladder(deepest, depth_base, depths)

        preps, meas, chosen = fiducials_and_germs(request)
        stops = _stops(chosen, ladder, limits, decay)
        _warn_of_gaps(request, layout, preps, meas)
        ladder = tuple(sorted({min(depth, max(stops, default=1)) for depth in ladder}))
        blocks = circuit_blocks(request, stops, ladder, pair_reduction, fraction)
        return cls(ideal, layout.fixed_gates, preps, meas, chosen, ladder, blocks, layout.target)

    @cached_property
    def sequences(self) -> tuple[GateSequence, ...]:
        """Each distinct circuit: first those of linear inversion, then the rest by depth."""
        return _sequences(self.prep_fiducials, self.meas_fiducials, self._blocks)

    @one_blas_thread()
    def check(self) -> DesignCheck:
        """Report the spans and the amplified directions, and name what is missing."""
        layout = Layout(self._unitaries, self.fixed_gates)
        fiducials = self.prep_fiducials, self.meas_fiducials
        return check_design(layout, *fiducials, self.germs, self._blocks)

    @one_blas_thread()
    def forecast(
        self,
        shots: int = 1000,
        *,
        backend: Any = None,
        physical_qubits: Iterable[int] | None = None,
        gate_errors: Mapping[str, float] | None = None,
        spam_error: float | None = None,
        gate_set: GateSet | None = None,
        **unknown: Any,
    ) -> Forecast:
        """Predict the experiment's size and each gate's error bars, before anything is run.

        The Fisher information diverges at the ideal target, so some noise must be assumed. Unless
        it is given, each free gate depolarises with infidelity 0.001 and the SPAM error is 0.01.

        Args:
            shots: Shots for each circuit.
            backend: A ``BackendV2`` whose reported gate and readout errors are assumed.
            physical_qubits: The backend's qubits that the gates act on.
            gate_errors: Average gate infidelities by gate name, which override the backend's.
            spam_error: The chance that the empty circuit gives a wrong outcome.
            gate_set: A noisy gate set to assume instead, such as an earlier estimate's.
            unknown: Refused.
        """
        checks.no_more_options(unknown, "Design.forecast")
        shots, layout = checks.whole_number(shots, "shots"), Layout(self.target, self.fixed_gates)
        if gate_set is None:
            rates = error_rates(layout, backend, physical_qubits, gate_errors)
            spam = None if spam_error is None else checks.fraction(spam_error, "spam_error")
            unknown_errors = [name for name in layout.free_gates if name not in rates.gates]
            if backend is not None and unknown_errors:
                warn(
                    f"The backend reports no error for {checks.listing(unknown_errors)}, so the "
                    f"forecast assumes {DEFAULT_GATE_ERROR}. Give gate_errors to change that."
                )
            gate_set = assumed_gate_set(Layout(self._unitaries, self.fixed_gates), rates, spam)
        elif any(v is not None for v in (backend, physical_qubits, gate_errors, spam_error)):
            raise GSTError("gate_set already holds the noise: give no backend or errors with it.")
        else:
            checks.instance(gate_set, GateSet, "gate_set")
            if _shape(gate_set) != _shape(self.target):
                raise GSTError(
                    "gate_set must have the dimension, gates, preparations, measurements and "
                    f"outcomes of the design's target, {self.target!r}."
                )
        return forecast_design(layout, self.sequences, gate_set, shots)

    def __hash__(self) -> int:
        return hash((self.prep_fiducials, self.meas_fiducials, self._blocks))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "sequences"}

    def __repr__(self) -> str:
        return (
            f"<Design: {len(self.sequences):,} circuits up to depth {self.depths[-1]}, "
            f"gates {checks.listing(self.target.gates)}>"
        )

    def __str__(self) -> str:
        def words(title: str, items: Words) -> str:
            shown = [" ".join(word) or "{}" for word in items[:_LISTED]]
            return f"{title} ({len(items)}): " + ", ".join(shown + ["..."] * (len(items) > _LISTED))

        gates = [name + " (fixed)" * (name in self.fixed_gates) for name in self.target.gates]
        # A circuit belongs to the first depth that holds it.
        counts = Counter(
            next(depth for depth in self.depths if depth >= s.depth) for s in self.sequences
        )
        return "\n".join(
            [
                f"GST design of {len(self.sequences):,} circuits for {', '.join(gates)}",
                words("Preparation fiducials", self.prep_fiducials),
                words("Measurement fiducials", self.meas_fiducials),
                words("Germs", self.germs),
                "Circuits by depth: " + ", ".join(f"{d}: {counts[d]}" for d in self.depths),
            ]
        )

    def _encode(self) -> dict[str, Any]:
        same = self._unitaries == self.target
        return {
            "target": self.target._encode(),
            "unitaries": None if same else self._unitaries._encode(),
            "fixed_gates": list(self.fixed_gates),
            "prep_fiducials": list(map(list, self.prep_fiducials)),
            "meas_fiducials": list(map(list, self.meas_fiducials)),
            "germs": list(map(list, self.germs)),
            "depths": list(self.depths),
            # Pair k is preparation fiducial k // M with measurement fiducial k % M, of M.
            "bases": [
                {
                    "germ": list(germ),
                    "power": power,
                    "pairs": None if pairs is None else list(pairs),
                }
                for germ, power, pairs in self._blocks
            ],
        }

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        target = GateSet._decode(value["target"])
        layout = Layout(target, value["fixed_gates"])
        preps = Side(layout, True).accept(value["prep_fiducials"], "the saved design")
        meas = Side(layout, False).accept(value["meas_fiducials"], "the saved design")
        if (len(preps), len(meas)) != (len(value["prep_fiducials"]), len(value["meas_fiducials"])):
            raise GSTError("The saved Design is damaged: it lists a fiducial twice.")
        if len(value["bases"]) * len(preps) * len(meas) > MAX_CIRCUITS:
            raise GSTError(f"The saved Design is past the limit of {MAX_CIRCUITS:,} circuits.")
        germs = tuple(map(as_word, value["germs"]))
        depths = depth_ladder(None, 2, value["depths"])
        blocks = tuple(_block(base, len(preps) * len(meas), depths[-1]) for base in value["bases"])
        for germ in [*germs, *(block[0] for block in blocks)]:
            known_gates(germ, layout, "the saved design")
        unitaries = GateSet._decode(value["unitaries"]) if value["unitaries"] else target
        return cls(target, layout.fixed_gates, preps, meas, germs, depths, blocks, unitaries)


@lru_cache(maxsize=16)
def _sequences(
    preps: Words, meas: Words, blocks: tuple[Plaquette, ...]
) -> tuple[GateSequence, ...]:
    found: dict[int, GateSequence] = {}
    for germ, power, pairs in blocks:
        for pair in range(len(preps) * len(meas)) if pairs is None else pairs:
            sequence = GateSequence(preps[pair // len(meas)], germ, power, meas[pair % len(meas)])
            found.setdefault(sequence_key(sequence), sequence)
    return tuple(found.values())


def _block(base: dict[str, Any], pair_count: int, deepest: int) -> Plaquette:
    germ, power, pairs = as_word(base["germ"]), checked_depth(base["power"], "power"), base["pairs"]
    if pairs is not None:
        pairs = tuple(checks.whole_number(pair, "A fiducial pair", minimum=0) for pair in pairs)
    if len(germ) * power > deepest or max(pairs or [0]) >= pair_count:
        raise GSTError("The saved Design is damaged: a circuit lies outside its depths or pairs.")
    return germ, power, pairs


def _shape(gate_set: GateSet) -> tuple[Any, ...]:
    outcomes = {name: set(effects) for name, effects in gate_set.measurements.items()}
    return gate_set.dimension, set(gate_set.gates), set(gate_set.preparations), outcomes


def _checked_fraction(reduction: Any, fraction: Any) -> float:
    if reduction is not None:
        checks.one_of(reduction, REDUCTIONS, "pair_reduction")
    if fraction is None:
        return _DEFAULT_FRACTION
    if reduction != "random":
        raise GSTError('pair_fraction applies only to pair_reduction="random".')
    return checks.fraction(fraction, "pair_fraction", closed=False)


def _stops(
    germs: Words, depths: Sequence[int], limits: dict[Word, int], decay: dict[str, float] | None
) -> tuple[int, ...]:
    """Return each germ's maximum depth."""
    if strangers := [germ for germ in limits if germ not in germs]:
        raise GSTError(
            f"germ_depths names {checks.listing(strangers)}, which the design does not have. "
            f"Its germs are {checks.listing(germs)}."
        )
    own = [depths[-1] if decay is None else useful_depth(germ, decay, depths) for germ in germs]
    return tuple(min(stop, limits.get(germ, stop)) for germ, stop in zip(germs, own, strict=True))


@one_blas_thread()
def _warn_of_gaps(request: Search, layout: Layout, preps: Words, meas: Words) -> None:
    """Warn rather than refuse, since the user may want a partial experiment."""
    found = fiducial_gaps(Side(layout, True), preps) + fiducial_gaps(Side(layout, False), meas)
    if request.germs:
        found += germ_gaps(request.amplifiers()[0], request.germs)
    if found:
        warn(" ".join(["The design is incomplete.", *found]))
