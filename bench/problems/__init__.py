"""The problems of the benchmarks, set by set."""
