"""The likelihood-ratio test between nested models."""

from scipy.special import chdtrc


def likelihood_ratio_test(statistic: float, wide: float, small: float) -> tuple[float, float]:
    """Return the degrees of freedom and p-value, from both models' free parameters."""
    dof = max(wide - small, 1.0)
    return dof, float(chdtrc(dof, max(statistic, 0.0)))
