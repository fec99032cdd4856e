"""The subproblem: the mixing weights of least residual under `|c|_1 <= C`."""
