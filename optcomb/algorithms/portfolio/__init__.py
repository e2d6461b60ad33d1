"""Which forecasts many series should buy together."""
