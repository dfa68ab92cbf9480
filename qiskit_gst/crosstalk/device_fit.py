"""From a run's marginal counts to the model of the device."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from math import nan
from typing import Any, TypeAlias

import numpy as np

from qiskit_gst.assessment.goodness import REJECTION_LEVEL
from qiskit_gst.core.basis import Array
from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.chip import Chip, qubit_names
from qiskit_gst.crosstalk.device_model import DEAD, GOOD, REJECTED, UNFITTED, DeviceModel, RegionFit
from qiskit_gst.crosstalk.joining import joined
from qiskit_gst.crosstalk.marginals import LEAST_CONTRAST, Marginals
from qiskit_gst.crosstalk.pair_fit import PairFit, chance, fit_pair, solved
from qiskit_gst.crosstalk.rounds import Rounds
from qiskit_gst.crosstalk.spectators import spectator_phase

# Returns each call's result, or its exception.
Mapper: TypeAlias = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterable[Any]]

# In units of χ² over its mean: past the first a fit is kept from its neighbours', and past the
# second it has no values at all.
_APART, _HOPELESS = 1.5, 10.0
_FEWEST_CIRCUITS = 60


def fit_device(chip: Chip, rounds: Rounds, counts: Marginals, mapper: Mapper) -> DeviceModel:
    """Fit each region, join the fits, and read the spectators."""
    failed, calls = _calls(chip, rounds, counts)
    fits: dict[int, PairFit] = {}
    for k, fit in zip(calls, mapper(fit_pair, calls.values()), strict=True):
        if (fault := _fault(chip.regions[k].qubits, fit, calls[k][-1])) is None:
            fits[k] = fit
        else:
            failed.setdefault(k, fault)
    # The dense layers' tests have the other half.
    level = REJECTION_LEVEL / 2 / len(chip.regions)
    priors = {k: pm.pair_model(calls[k][0], fit.form).prior(fit.theta) for k, fit in fits.items()}
    whole = {k: fit for k, fit in fits.items() if calls[k][-1] is None}
    together = _agreeing(chip, whole, priors, level)
    found = dict(failed)
    for k, alone in fits.items():
        fit, covariance = together.get(k) or _by_itself(alone, priors[k], level)
        result = RegionFit(
            GOOD,
            test=(fit.chi2, fit.dof, fit.variance),
            form=fit.form,
            wires=(0, 1) if k in whole else (calls[k][-1],),
            theta=fit.theta,
            root=np.linalg.cholesky(covariance).astype(np.float32),
        )
        if k in failed:
            result = replace(result, status=failed[k].status, reason=failed[k].reason)
        elif _rejected(fit, level):
            reason = f"χ² is {fit.misfit:.2f} times its mean, so the error bars are widened."
            result = replace(result, status=REJECTED, reason=reason)
        elif k in whole and k not in together:
            reason = "It disagrees with a neighbouring pair about the qubit that they share."
            result = replace(result, status=REJECTED, reason=reason)
        found[k] = result
    model = DeviceModel(chip, rounds, tuple(found[k] for k in range(len(chip.regions))), {})
    return replace(model, spectators=_spectators(model, counts))


def _calls(
    chip: Chip, rounds: Rounds, counts: Marginals
) -> tuple[dict[int, RegionFit], dict[int, tuple[Any, ...]]]:
    """Return the regions that cannot be fitted whole, and the arguments of each fit."""
    failed, calls, timings = {}, {}, rounds.timings(chip)
    healthy = {q for r in chip.regions if counts.dead.isdisjoint(r.qubits) for q in r.qubits}
    for group, table in zip(rounds.pairs, counts.pairs, strict=True):
        for place, k in enumerate(group):
            qubits, timing = chip.regions[k].qubits, timings[k]
            own = {circuit: c[place] for circuit, c in table.items() if c[place].sum() > 0}
            wire = 0 if len(qubits) == 1 else None
            if dead := [qubit for qubit in qubits if qubit in counts.dead]:
                failed[k] = _dead(dead)
                # A partner that is in no other pair is still fitted, from its own readout.
                if not (left := set(qubits) - counts.dead - healthy):
                    continue
                wire = qubits.index(*left)
                own = {circuit: c for circuit, c in own.items() if "e" not in circuit.germ}
                timing = replace(timing, gate=None)
            if len(own) < _FEWEST_CIRCUITS:
                reason = f"Only {len(own)} of its circuits have counts: too few to fit."
                failed.setdefault(k, RegionFit(UNFITTED, reason))
            else:
                calls[k] = timing, list(own), np.array(list(own.values())), wire
    return failed, calls


def _dead(qubits: list[int]) -> RegionFit:
    names = " and ".join(qubit_names([qubit]) for qubit in qubits)
    return RegionFit(DEAD, f"The readout of {names} hardly changes when the qubit is flipped.")


def _fault(qubits: tuple[int, ...], fit: Any, wire: int | None) -> RegionFit | None:
    if isinstance(fit, BaseException):
        return RegionFit(UNFITTED, f"The fit failed: {fit!r:.200}")
    if not fit.dof > 0:
        return RegionFit(UNFITTED, "It has too few counts to fit.")
    if not fit.misfit < _HOPELESS:
        reason = (
            f"No fit was found: χ² is {fit.misfit:.0f} times its mean. A coupling or a detuning "
            "may be too strong to fit, or a gate far from its target."
        )
        return RegionFit(UNFITTED, reason, (fit.chi2, fit.dof, fit.variance))
    if not fit.plausible:
        reason = "The fit needs a crosstalk that is too strong to tell from a far detuned qubit."
        return RegionFit(UNFITTED, reason)
    # A qubit that reads at random passes the test of the model.
    own = fit.theta[: pm.ZZ].reshape(2, -1)
    contrast = (1 - own[:, pm.P1_GIVEN_0] - own[:, pm.P0_GIVEN_1]) * (
        1 - 2 * own[:, pm.PREPARATION]
    )
    dead = [
        q for w, q in enumerate(qubits) if wire in (None, w) and contrast[w] < LEAST_CONTRAST / 2
    ]
    return _dead(dead) if dead else None


def _rejected(fit: PairFit, level: float) -> bool:
    return chance(fit.chi2, fit.dof, fit.variance) < level


def _widened(fit: PairFit, level: float) -> PairFit:
    """Trust the counts less, by as much as they miss the model."""
    if not _rejected(fit, level):
        return fit
    return replace(fit, information=fit.information / fit.misfit, score=fit.score / fit.misfit)


def _by_itself(fit: PairFit, prior: Array, level: float) -> tuple[PairFit, Array]:
    return fit, solved(_widened(fit, level).information + prior, np.eye(len(prior)))


def _agreeing(
    chip: Chip, fits: dict[int, PairFit], priors: dict[int, Array], level: float
) -> dict[int, tuple[PairFit, Array]]:
    """Join the fits, leaving out those that would spoil the others."""
    qubits = {k: chip.regions[k].qubits for k in fits}
    kept = {
        k: _widened(fit, level)
        for k, fit in fits.items()
        if fit.misfit < _APART or not _rejected(fit, level)
    }
    while True:
        found = joined(qubits, kept, priors)
        bad = {
            k: f.misfit for k, (f, _) in found.items() if f.misfit > _APART and _rejected(f, level)
        }
        if not bad:
            return found
        worst: dict[int, float] = {}
        for k, misfit in bad.items():
            worst |= {qubit: max(misfit, worst.get(qubit, 0)) for qubit in qubits[k]}
        for k, misfit in bad.items():
            if all(misfit >= worst[qubit] for qubit in qubits[k]):
                del kept[k]


def _spectators(model: DeviceModel, counts: Marginals) -> dict[tuple[int, int], tuple[float, ...]]:
    found: dict[tuple[int, int], tuple[float, ...]] = {}
    regions = zip(model.chip.regions, model.fits, strict=True)
    unfitted = {frozenset(region.qubits) for region, fit in regions if not fit.whole}
    for group, table in zip(model.rounds.spectators, counts.spectators, strict=True):
        for place, (k, qubit) in enumerate(group):
            region, twist = model.chip.regions[k], None
            near = model.chip.neighbours[qubit].intersection(region.qubits)
            zz = {other: model.zz[qubit].get(other, (nan,))[0] for other in near}
            unknown = any(frozenset((qubit, other)) in unfitted for other in near)
            if unknown or model.fits[k].status == DEAD or qubit not in model.homes:
                found[k, qubit] = nan, nan
                continue
            if region.gate != "cz":
                # Across a faulty coupler ZZ is not measured, and only the contrast bounds it.
                strength = np.nan_to_num(sum(map(abs, zz.values())), nan=100.0)
                twist = strength * model.timings[k].entangler / 2
            own = {echo: c[place] for echo, c in table.items()}
            found[k, qubit] = spectator_phase(own, model.levels(qubit), twist)
    return dict(sorted(found.items()))
