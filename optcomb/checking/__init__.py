"""Bounds and certificates on arrays. Nothing here calls a solver or trusts one: any multipliers give a valid bound."""
