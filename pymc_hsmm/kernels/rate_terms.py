"""What a stay's rate puts into its log probability, in every family that has a formula.

    log h(d) = d * slope + base(d) - offset

Only `slope` and `offset` depend on the rate, and so on the step at which the stay starts.
"""

from typing import Any, NamedTuple


class RateTerms(NamedTuple):
    """Numbers or vectors. `by_mu` is a derivative in log mu, and `by_alpha` one in log alpha."""

    mu: Any
    x: Any  # exp(slope)
    slope: Any
    offset: Any
    slope_by_mu: Any
    slope_by_alpha: Any
    offset_by_mu: Any
    offset_by_alpha: Any
