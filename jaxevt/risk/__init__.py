"""Risk measures and reinsurance premiums of fitted tails."""

from jaxevt.risk.measures import expected_shortfall, layer_premium, value_at_risk
from jaxevt.risk.treaties import treaty_premium

__all__ = ["expected_shortfall", "layer_premium", "treaty_premium", "value_at_risk"]
