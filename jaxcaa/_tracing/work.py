"""Estimate the work of one operation of a traced program, in additions of two entries.

The weights are rough ratios of times on a CPU. They need only tell cheap maps from costly ones.
"""

import math
from typing import Any

import numpy as np

# The compiler folds these into their neighbours.
_FREE = """
    broadcast_in_dim concatenate convert_element_type copy iota pad reshape slice split squeeze
    stop_gradient transpose
"""
_TRANSCENDENTAL = """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erf_inv erfc exp exp2 expm1 log log1p
    logistic pow sin sinh tan tanh
"""
_SPECIAL = """
    bessel_i0e bessel_i1e digamma igamma igammac lgamma polygamma random_bits
    regularized_incomplete_beta sort top_k zeta
"""
_FACTORISATIONS = """
    cholesky eig eigh geqrf hessenberg householder_product lu qr schur svd tridiagonal
"""
_PER_ENTRY = {
    **dict.fromkeys(_FREE.split(), 0),
    **dict.fromkeys(["div", "rsqrt", "sqrt", "cumsum", "cumprod", "cummax", "cummin"], 4),
    **dict.fromkeys(_TRANSCENDENTAL.split(), 15),
    **dict.fromkeys(_SPECIAL.split(), 100),
}
_PER_INDEXED_ENTRY = 10
# A matrix product keeps the processor far busier than a pass over memory does.
_PER_MULTIPLICATION = 0.25
# These run for a time that the program does not show.
_OPAQUE = ("while", "ffi_call", "pallas_call")


def of_operation(equation: Any, inner_work: float) -> float:
    """`inner_work` is that of the programs that it calls, once each."""
    name = equation.primitive.name
    settings = equation.params
    inputs = [_entries(atom) for atom in equation.invars]
    outputs = [_entries(atom) for atom in equation.outvars]
    entries = max([0, *inputs, *outputs])
    if name in _OPAQUE or equation.effects or "callback" in name or entries == math.inf:
        return math.inf
    if inner_work and not name.startswith(("scatter", "reduce")):
        return inner_work * settings.get("length", 1) / len(settings.get("branches", [None]))
    if name == "dot_general":
        (summed, _), _ = settings["dimension_numbers"]
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        return max(_PER_MULTIPLICATION * outputs[0] * terms, _PER_MULTIPLICATION * entries)
    if name == "conv_general_dilated":
        kernel = equation.invars[1].aval.shape
        return outputs[0] * inputs[1] / max(kernel[settings["dimension_numbers"].rhs_spec[0]], 1)
    if name == "fft":
        return entries * math.log2(entries + 1)
    if name in _FACTORISATIONS.split():
        return _PER_INDEXED_ENTRY * entries * max(equation.invars[0].aval.shape[-2:])
    if name == "triangular_solve":
        return outputs[0] * equation.invars[0].aval.shape[-1]
    if name == "gather":
        return _PER_INDEXED_ENTRY * outputs[0]
    if name.startswith("scatter"):
        return _PER_INDEXED_ENTRY * inputs[1] + inputs[2]
    return _PER_ENTRY.get(name, 1) * entries


def reduced_by(equation: Any) -> float:
    """The entries that a sum, a maximum or the like reads; 0 for any other operation."""
    is_reduction = equation.primitive.name.startswith("reduce_") and "axes" in equation.params
    return _entries(equation.invars[0]) if is_reduction else 0


def _entries(atom: Any) -> float:
    """Inf if the shape is symbolic."""
    size = math.prod(getattr(atom.aval, "shape", ()))
    return float(size) if isinstance(size, int | np.integer) else math.inf
