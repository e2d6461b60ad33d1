"""Where the series of a long table are fitted: chunks, workers and checkpoints."""
