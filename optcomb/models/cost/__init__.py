"""Cost-optimal combination (Kaźmierska-Zatoń 2011): which forecasts to buy, and how to weight them."""
