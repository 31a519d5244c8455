"""Risk measures of a fitted tail."""

from jaxevt.risk.measures import expected_shortfall, layer_premium, value_at_risk

__all__ = ["expected_shortfall", "layer_premium", "value_at_risk"]
