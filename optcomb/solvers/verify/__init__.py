"""Turn a solver's claim into a checked outcome."""
