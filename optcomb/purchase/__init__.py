"""Which forecasts to buy, for one series or many (Kaźmierska-Zatoń 2011)."""
