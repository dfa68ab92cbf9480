"""Comparison of models that were fitted to the same counts."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from qiskit_gst.analysis.estimate import Estimate, derived
from qiskit_gst.assessment.likelihood_ratio import likelihood_ratio_test
from qiskit_gst.core.checks import fraction, instance
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.models.catalog import Model, nests_in


@public
@one_blas_thread()
def compare_models(estimates: Iterable[Estimate], *, level: float = 0.05) -> pd.DataFrame:
    """Test each model against the smallest other one that contains it.

    The degrees of freedom allow for active constraints, so TP against CPTP is a fair test.

    Args:
        estimates: Maximum-likelihood fits of different models to the same counts.
        level: The chance of rejecting a true model.

    Returns:
        A row for each model, the widest first: its non-gauge ``parameters``, ``two_delta_logl``,
        ``aic`` (2ΔlogL plus twice the parameters; lower is better), the model that it is tested
        ``against``, the ``likelihood_ratio``, its ``dof`` and ``p_value``, and ``rejected``.
    """
    level = fraction(level, "level", closed=False)
    instance(estimates, Iterable, "estimates")
    fits = list(estimates)
    for estimate in fits:
        instance(estimate, Estimate, "Each estimate")
        if estimate.estimator != "MLE":
            raise GSTError(
                f"Likelihood ratios need the estimator 'MLE', not {estimate.estimator!r}."
            )
        if derived(estimate).record.leakage is not None:
            raise GSTError("A fit of leakage cannot be compared: see its leakage and its own test.")
        same = estimate.dataset is fits[0].dataset or estimate.dataset == fits[0].dataset
        if (
            not same
            or estimate.target != fits[0].target
            or estimate.fixed_gates != fits[0].fixed_gates
        ):
            raise GSTError("The estimates must share their counts, target and fixed gates.")
    if len({estimate.model for estimate in fits}) < max(len(fits), 2):
        raise GSTError("Give two or more estimates, whose models have different names.")

    wider = {e.model: [w for w in fits if w is not e and _contains(w, e)] for e in fits}
    rows = {}
    for estimate in sorted(fits, key=lambda e: (len(wider[e.model]), -e.nongauge_parameters)):
        count, deviance = estimate.nongauge_parameters, estimate.two_delta_logl
        against, ratio, dof, p_value = None, np.nan, np.nan, np.nan
        if wider[estimate.model]:
            wide = max(wider[estimate.model], key=lambda w: len(wider[w.model]))
            against, ratio = wide.model, deviance - wide.two_delta_logl
            free = derived(wide).model.free_parameters, derived(estimate).model.free_parameters
            dof, p_value = likelihood_ratio_test(ratio, *free)
        test = against, ratio, dof, p_value, bool(p_value < level)
        rows[estimate.model] = (count, deviance, deviance + 2 * count, *test)
    columns = ["parameters", "two_delta_logl", "aic"]
    columns += ["against", "likelihood_ratio", "dof", "p_value", "rejected"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("model")


def _contains(wide: Estimate, small: Estimate) -> bool:
    outer, inner = derived(wide).record.model, derived(small).record.model
    if not isinstance(inner, Model):
        # Of a user's own model, nothing more is known.
        inner = Model("TP" if derived(small).model.trace_preserving else "full")
    return isinstance(outer, Model) and nests_in(inner, outer, derived(small).record.layout)
