"""From one specification and one table to one Result."""
