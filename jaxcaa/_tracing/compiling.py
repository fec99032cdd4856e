"""Compile a solve once for each program, whichever functions and numbers it was traced from."""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxcaa._arrays import control
from jaxcaa._tracing.staging import Traced, is_staging

T = TypeVar("T")

# Each holds some megabytes of code.
_PROGRAMS_KEPT = 32


def run_compiled(function: Callable[..., T], *arguments: Any) -> T:
    """`jax.jit(function)(*arguments)`, but not to be differentiated: custom rules are dropped."""
    leaves, structure = jax.tree.flatten(arguments, lambda node: isinstance(node, Traced))
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Traced)}
    contents = [leaf.program.contents for leaf in traced.values()]
    callbacks = [callback for each in contents for callback in each.callbacks]
    # Code that is staged runs after this call, when the cache has let go of its callbacks.
    if any(leaf.program.key is None for leaf in traced.values()) or (callbacks and is_staging()):
        return _run_once(function, arguments)

    rules = tuple(rule for each in contents for rule in each.batching_rules)
    rules = rules if rules and control.has_tracers(arguments) else ()
    keys = tuple((i, leaf.program.key, leaf.outputs) for i, leaf in traced.items())
    entry = _entry((function, structure, keys, rules))
    if entry.run is None:
        with contextlib.suppress(Exception):  # as in `programs.separate`
            entry.run = _jitted(function, structure, traced, entry.callbacks, bool(rules))
    if entry.run is None or (callbacks and not entry.in_use.acquire(blocking=False)):
        return _run_once(function, arguments)
    numbers = [leaf.numbers if i in traced else leaf for i, leaf in enumerate(leaves)]
    if not callbacks:
        return entry.run(numbers)
    try:
        entry.callbacks.extend(callbacks)
        return jax.tree.map(_when_ready, entry.run(numbers))
    finally:
        try:
            jax.effects_barrier()
        finally:
            entry.callbacks.clear()
            entry.in_use.release()


def _run_once(function: Callable[..., T], arguments: Any) -> T:
    return jax.jit(lambda *arguments: function(*arguments))(*arguments)


class _Entry:
    """Compiled code. It is lent the callbacks of each call, which may differ from the last's."""

    def __init__(self) -> None:
        self.run: Callable[[Any], Any] | None = None
        self.callbacks: list[Callable[..., Any]] = []
        self.in_use = threading.Lock()


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _entry(key: Hashable) -> _Entry:
    return _Entry()


def _jitted(
    function: Callable[..., T],
    structure: Any,
    traced: dict[int, Traced],
    callbacks: list[Any],
    for_batching: bool,
) -> Callable[[Any], T]:
    relays = (lambda *values, i=i: callbacks[i](*values) for i in itertools.count())
    kept = {i: (f.program.detached(relays, for_batching), f.outputs) for i, f in traced.items()}

    def solve(leaves: list[Any]) -> T:
        whole = (Traced(*kept[i], leaf) if i in kept else leaf for i, leaf in enumerate(leaves))
        return function(*structure.unflatten(whole))

    return jax.jit(solve)


def _when_ready(array: Any) -> Any:
    return _batch_when_ready(array) if control.has_tracers(array) else jax.block_until_ready(array)


# Under `vmap` outside `jit`, only a batching rule gets to see the array that is being computed.
_batch_when_ready = jax.custom_batching.custom_vmap(lambda array: array)
_batch_when_ready.def_vmap(lambda size, batched, array: (_when_ready(array), batched[0]))
