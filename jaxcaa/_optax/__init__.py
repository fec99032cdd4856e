"""Acceleration for any optax optimiser."""
