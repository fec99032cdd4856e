"""The drivers that run a method on a map until it converges, and their derivatives."""
