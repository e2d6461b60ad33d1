"""Many series: chunks, workers, checkpoints, and the fit of whole stacks."""
