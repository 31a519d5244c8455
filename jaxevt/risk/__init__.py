"""Risk measures and reinsurance premiums of fitted tails.

`value_at_risk`, `expected_shortfall` and `layer_premium` take the fit of one variable. They
describe one observation for a GPD fit, and one block maximum for the other fits. `treaty_premium`
prices a treaty on two dependent lines of business.
"""

from jaxevt.risk.measures import expected_shortfall, layer_premium, value_at_risk
from jaxevt.risk.treaties import treaty_premium

__all__ = ["expected_shortfall", "layer_premium", "treaty_premium", "value_at_risk"]
