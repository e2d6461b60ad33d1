"""Ask solvers, and turn their claims into checked outcomes."""
