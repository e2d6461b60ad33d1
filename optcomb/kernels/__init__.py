"""Routines on arrays. They know nothing of tables or Pyomo."""
