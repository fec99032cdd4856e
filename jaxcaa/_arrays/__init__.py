"""Operations on arrays, each of which follows its arguments to JAX or to NumPy.

All that depends on the compiler or the platform is here. Each function means something plain, which
tests/obvious_jax.py spells out, and differs from that only in speed.
"""
