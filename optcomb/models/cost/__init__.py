"""Cost-optimal combination (Kaźmierska-Zatoń 2011): which forecasts to buy, and how to weight them."""

from optcomb.models.cost.model import Cost, is_priced
from optcomb.models.cost.options import Bundle, ErrorCost

__all__ = ["Bundle", "Cost", "ErrorCost", "is_priced"]
