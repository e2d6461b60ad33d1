"""The parts of `compare`. One series, many and pooled ones all go through the same ones."""
