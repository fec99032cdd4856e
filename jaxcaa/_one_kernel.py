"""Have XLA compile a function of small arrays as one CPU kernel, with its loops and branches.

jaxlib 0.10 schedules each fused operation as a task of its own, which costs several times the
arithmetic of a small step. Later releases merge small operations by themselves. In 0.10 a call
can be marked for it, but then must hold nothing that XLA hands to a library or spreads over
devices. So the mark is dropped wherever that cannot be ruled out, which changes only the speed.
"""

import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jaxlib
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

# What goes to a library depends on the release, and on flags that name one.
ENABLED = jaxlib.__version__ == "0.10.2" and not re.search(
    "ynn|xnn|onednn|acl", os.environ.get("XLA_FLAGS", "")
)
# From this many elements on, a reduction does.
LIBRARY_SIZE = 4096
# Beyond this many, an operation gains more from threads.
_LARGEST_ARRAY = 2**16
_REDUCTIONS = {f"reduce_{name}" for name in ("and", "max", "min", "or", "prod", "sum")}
_ALWAYS_IN_LINE = """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp closed_call complex
    concatenate cond conj convert_element_type copy cos custom_jvp_call custom_vmap_call div
    dynamic_slice dynamic_update_slice eq erf exp expm1 floor gather ge gt imag integer_pow iota
    is_finite jaxcaa_one_kernel jit le log log1p logistic lt max min mul ne neg not or pad
    platform_index pow real rem reshape rev rsqrt scan select_n shift_left shift_right_arithmetic
    sign sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while
    xor
"""


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, as one kernel if it is small enough."""
    if not ENABLED:
        return function

    # XLA aborts on a kernel that ignores an argument, so the kernel passes them all to a call.
    def jaxcaa_kernel(*arguments: Any) -> Any:
        return jax.jit(function)(*arguments)

    def marked(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(jax.jit(jaxcaa_kernel), return_shape=True)(*arguments)
        results = core.jaxpr_as_fun(traced)(*jax.tree.leaves(arguments))
        if not traced.effects and _is_small(traced.jaxpr):
            results = _mark.bind(*results, name=jaxcaa_kernel.__name__)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return marked


def _is_small(program: core.Jaxpr) -> bool:
    return all(map(_compiles_in_line, program.eqns))


def _compiles_in_line(equation: Any) -> bool:
    name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
    inputs, outputs = ([v.aval for v in side] for side in (equation.invars, equation.outvars))
    if name == "dot_general":
        # Only a matrix times a vector stays in line. With one result, it becomes a reduction.
        is_batched, result = equation.params["dimension_numbers"][1][0], outputs[0]
        known = not is_batched and result.ndim <= 1
        known &= result.size > 1 or inputs[0].size < LIBRARY_SIZE
    elif name in _REDUCTIONS:
        known = inputs[0].size < LIBRARY_SIZE
    else:
        known = name in _ALWAYS_IN_LINE.split()
    known &= all(array.size for array in inputs + outputs)
    if not known or inner:
        return known and all(map(_is_small, inner))
    return all(output.size <= _LARGEST_ARRAY for output in outputs)


def _mark_call(context: Any, *results: Any, name: str) -> Sequence[Any]:
    """Results that only pass through the function come from other operations, left as they are."""
    if not _is_for_one_cpu(context.module_context):
        return results
    for outer in {result.owner for result in results}:
        if name not in _callee(outer):
            continue
        body = context.module_context.symbol_table[_callee(outer)].entry_block
        inner = body.operations[0]
        if _callee(inner) and set(inner.operands) >= set(body.arguments):
            _hide_operands(outer)
            _set_attributes(inner, inlineable="false")
            _set_attributes(outer, inlineable="false", xla_cpu_small_call="true")
    return results


def _is_for_one_cpu(module: Any) -> bool:
    """An exported program does not count: another jaxlib may compile it, for more devices."""
    return (
        tuple(module.platforms) == ("cpu",)
        and getattr(module.axis_context, "num_devices", None) == 1
        and not module.lowering_parameters.for_export
    )


def _hide_operands(call: Any) -> None:
    """Else XLA copies constant operands into the kernel, which then ignores those arguments."""
    with ir.InsertionPoint(call):
        barrier = stablehlo.OptimizationBarrierOp(list(call.operands))
    for place, hidden in enumerate(barrier.results):
        call.operands[place] = hidden


def _callee(operation: Any) -> str:
    attributes = getattr(operation, "attributes", {})
    return attributes["callee"].value if "callee" in attributes else ""


def _set_attributes(operation: Any, **texts: str) -> None:
    attributes: dict[str, Any] = {key: ir.StringAttr.get(text) for key, text in texts.items()}
    operation.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)


# An identity that `vmap` and `jvp` remove, since they change the sizes that were checked.
_mark = core.Primitive("jaxcaa_one_kernel")
_mark.multiple_results = True
_mark.def_impl(lambda *results, name: results)
_mark.def_abstract_eval(lambda *types, name: types)
ad.primitive_jvps[_mark] = lambda results, tangents, name: (results, tangents)
batching.primitive_batchers[_mark] = lambda results, axes, name: (results, axes)
if ENABLED:
    mlir.register_lowering(_mark, _mark_call, cacheable=False)
