"""Several evaluations in a step, for a map that costs less than the method's own work."""
