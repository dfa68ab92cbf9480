"""The fit of coherent leakage on one qubit, by the full three-level model."""

from dataclasses import replace

import numpy as np

from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.search import error_floor
from qiskit_gst.forward.level_layout import LevelLayout
from qiskit_gst.leakage.incoherent import widened
from qiskit_gst.leakage.model import LeakyFit
from qiskit_gst.leakage.phase_search import PhaseSearch
from qiskit_gst.leakage.posterior import Posterior

_CLIMBS = 6


def fit_coherent(
    problem: Problem, incoherent: LeakyFit, hopeless: float = np.inf
) -> LeakyFit | None:
    """Fit counts on a coherent layout, from the incoherent fit.

    If a rough fit leaves a 2ΔlogL above ``hopeless``, give up and return None.
    """
    layout = problem.layout
    assert isinstance(layout, LevelLayout)
    count = len(layout.free_gates)
    unphased = replace(incoherent.model, layout=layout, phases=np.zeros(count))
    spam = layout.pack(incoherent.model.layout.unpack(incoherent.elements))
    search = PhaseSearch(unphased, problem, spam)
    found = search.climb(to_the_end=True)
    for climb in range(_CLIMBS):
        best = min(found, key=lambda solution: solution.value)
        if climb == 1 and 2 * best.value > hopeless:
            return None
        if search.excess(problem, best) < (0.5 if climb else -1):
            break
        found += search.climb(to_the_end=False)
    best = search.polished(found)

    phases = np.array([own[0] for own in search.space.parts(best.parameters)[:count]])
    model, elements = replace(unphased, phases=phases), search.space.elements(best.parameters)
    floor, gates = error_floor(problem), model.space.blocks[:count]
    start = [block.interior(elements[block.rows], floor) for block in gates]
    start += model.space.spam_start(elements, model.assumed.readout, 2e-3)
    posterior = Posterior(model.space, problem, model.prior)
    model, solution = widened(model, posterior, posterior.finish(np.concatenate(start)))
    return LeakyFit(model, incoherent.readings, solution.parameters, solution.converged)
