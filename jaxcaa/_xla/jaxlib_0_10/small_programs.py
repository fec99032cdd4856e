"""Which programs jaxlib 0.10.2 can compile as one CPU kernel: those that call no library."""

import weakref
from typing import Any

from jax.extend import core

from jaxcaa._xla.jaxlib_0_10 import LIBRARY_SIZE

# Beyond this many, an operation gains more from threads.
_LARGEST_ARRAY = 2**16
_REDUCTIONS = {"reduce", *(f"reduce_{n}" for n in ("and", "max", "min", "or", "prod", "sum"))}
_NEVER_A_LIBRARY = """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp closed_call complex
    concatenate cond conj convert_element_type copy cos custom_jvp_call custom_vmap_call div
    dynamic_slice dynamic_update_slice eq erf exp expm1 floor gather ge gt imag integer_pow iota
    is_finite jaxcaa_one_kernel jit le log log1p logistic lt max min mul ne neg not or pad
    platform_index pow real reduce_precision rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack while xor
"""
_IN_LINE = frozenset(_NEVER_A_LIBRARY.split())
_verdicts: weakref.WeakKeyDictionary[core.Jaxpr, bool] = weakref.WeakKeyDictionary()


def is_small(program: core.Jaxpr) -> bool:
    if program not in _verdicts:
        _verdicts[program] = not program.effects and all(map(_compiles_in_line, program.eqns))
    return _verdicts[program]


def _compiles_in_line(equation: Any) -> bool:
    name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
    if name not in _IN_LINE and name not in _REDUCTIONS and name != "dot_general":
        return False
    inputs, outputs = ([v.aval.size for v in side] for side in (equation.invars, equation.outvars))
    # XLA turns an empty argument into a constant, and a symbolic size could be any.
    if not all(isinstance(size, int) and size for size in inputs + outputs):
        return False
    # A product with one result becomes a reduction.
    reduces = name in _REDUCTIONS or (name == "dot_general" and outputs == [1])
    if reduces and inputs[0] >= LIBRARY_SIZE:
        return False
    if inner:
        # A loop that holds one array would be a body with one result, which threads may split.
        return all(map(is_small, inner)) and not (name == "while" and len(outputs) == 1)
    if name == "dot_general" and not _is_plain_product(equation):
        return False
    return max(outputs) <= _LARGEST_ARRAY


def _is_plain_product(product: Any) -> bool:
    """Of a matrix with a vector. A large complex one is far faster in a library."""
    (_, (batch_axes, _)), result = product.params["dimension_numbers"], product.outvars[0].aval
    is_large = max(operand.aval.size for operand in product.invars) > _LARGEST_ARRAY
    return not batch_axes and result.ndim <= 1 and not (is_large and result.dtype.kind == "c")
