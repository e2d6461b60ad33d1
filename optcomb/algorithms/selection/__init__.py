"""Which forecasts one series should buy, by branch and bound."""
