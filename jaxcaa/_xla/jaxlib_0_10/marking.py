"""Mark a call for XLA to compile as one kernel.

A marked call must hold nothing that XLA hands to a library or spreads over devices. The mark is
dropped wherever that cannot be ruled out, which changes only the speed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from jaxcaa._xla.jaxlib_0_10.small_programs import is_small


def marked(function: Callable[..., Any]) -> Callable[..., Any]:
    # XLA fails on a kernel whose only result it would split among threads, so there are two.
    def with_spare_result(*arguments: Any) -> Any:
        return function(*arguments), jax.lax.iota("int32", 1)

    # XLA aborts on a kernel that ignores an argument, so the kernel passes them all to a call.
    def jaxcaa_kernel(*arguments: Any) -> Any:
        return jax.jit(with_spare_result)(*arguments)

    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(jax.jit(jaxcaa_kernel), return_shape=True)(*arguments)
        program, results = traced.jaxpr, core.jaxpr_as_fun(traced)(*jax.tree.leaves(arguments))
        if len(program.eqns) == 1 and is_small(program):
            # The other results are arguments that pass through, and may come from other calls.
            own = [i for i, v in enumerate(program.outvars) if v in program.eqns[0].outvars]
            for i, result in zip(own, _mark.bind(*(results[i] for i in own)), strict=True):
                results[i] = result
        return jax.tree.unflatten(jax.tree.structure(shapes), results)[0]

    return call


def _mark_call(context: Any, *results: Any) -> Sequence[Any]:
    sources = {result.owner for result in results}
    if len(sources) == 1 and _is_for_one_cpu(context.module_context):
        (outer,) = sources
        if _callee(outer).startswith("jaxcaa_kernel"):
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
_mark.def_impl(lambda *results: results)
_mark.def_abstract_eval(lambda *types: types)
ad.primitive_jvps[_mark] = lambda results, tangents: (results, tangents)
batching.primitive_batchers[_mark] = lambda results, axes: (results, axes)
mlir.register_lowering(_mark, _mark_call, cacheable=False)
