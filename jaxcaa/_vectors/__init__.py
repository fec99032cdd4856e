"""Passes over long vectors, for JAX and for NumPy."""
