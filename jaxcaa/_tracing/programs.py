"""Split a traced function into its numbers and its operations, which then key a cache.

Only this module and `work.py` look inside JAX's programs. Whatever they do not understand leaves
the program without a key, so that it is compiled anew at every call: slower, and right.

No copy of a program that is kept may refer to the user's arrays. Those can change in place, and JAX
reuses its 32-bit copy of a NumPy array for as long as anything holds that copy.
"""

import dataclasses
import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxcaa._tracing import work

# Calls that differ from a plain one only when they are differentiated, or batched, and the
# parameter that holds their program. Their rules are closures, which cannot be compared.
_DERIVATIVE_RULES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
_RULES = _DERIVATIVE_RULES | {"custom_vmap_call": "call"}
_CALLBACKS = ("debug_callback", "io_callback", "pure_callback")
# These name an axis of `vmap` or of a mesh, but exchange nothing along it.
_NOT_COLLECTIVE = ("axis_index", "pcast", "pvary")
# The compiler simplifies these if it knows their operands.
_BETTER_WITH_LITERALS = ("pow",)


@dataclasses.dataclass
class Contents:
    """What a program refers to, beside its operations."""

    callbacks: list[Callable[..., Any]] = dataclasses.field(default_factory=list)
    batching_rules: list[Any] = dataclasses.field(default_factory=list)
    has_rules: bool = False
    has_numpy_arrays: bool = False
    has_open_loop: bool = False
    has_open_precision: bool = False
    work: float = 0  # see `work.py`
    longest_reduction: float = 0

    def add(self, inner: "Contents") -> None:
        self.callbacks += inner.callbacks
        self.batching_rules += inner.batching_rules
        self.has_rules |= inner.has_rules
        self.has_numpy_arrays |= inner.has_numpy_arrays
        self.has_open_loop |= inner.has_open_loop
        self.has_open_precision |= inner.has_open_precision
        self.work += inner.work
        self.longest_reduction = max(self.longest_reduction, inner.longest_reduction)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Programs with equal keys compute the same, given the same numbers and callbacks."""

    body: Any
    key: Hashable | None = None
    contents: Contents = dataclasses.field(default_factory=Contents)
    fixed: tuple[Any, ...] = ()  # constants that are too wide to pass as arguments
    scalar_types: tuple[str, ...] = ()
    expanded: Any = None  # the body in JAX's basic operations, which the key describes

    def __call__(self, numbers: tuple[dict[str, Any], list[Any]], arguments: list[Any]) -> Any:
        vectors, arrays = numbers
        by_type = {name: iter(jnp.unstack(vector)) for name, vector in vectors.items()}
        scalars = [next(by_type[name]) for name in self.scalar_types]
        return jax.core.eval_jaxpr(self.body, [], *self.fixed, *scalars, *arrays, *arguments)

    @property
    def output_types(self) -> list[Any]:
        return [atom.aval for atom in self.body.outvars]

    def jitted(self) -> "Program":
        """The same as one call, whose derivatives JAX then remembers."""
        inputs = [variable.aval for variable in self.body.invars]
        run = jax.jit(lambda *inputs: jax.core.eval_jaxpr(self.body, [], *inputs))
        if self.fixed or self.body.effects:  # their types hold only where they were traced
            return self
        return dataclasses.replace(self, body=_unwrapped(jax.make_jaxpr(run)(*inputs)))

    def detached(self, callbacks: Iterator[Any], for_batching: bool) -> "Program":
        """A copy to keep, with other `callbacks` and without rules. Never differentiate it."""
        dropped = _DERIVATIVE_RULES if for_batching else _RULES

        def detach(equation: Any) -> Any:
            name = equation.primitive.name
            settings = equation.params
            if name in _CALLBACKS:
                return equation.replace(params={**settings, "callback": next(callbacks)})
            if name not in dropped:
                return equation
            if "policy" in settings:
                return equation.replace(params={**settings, "policy": None})
            call = {"call_jaxpr": settings[dropped[name]]}
            return equation.replace(primitive=core.primitives.closed_call_p, params=call)

        copy = _copy(self.expanded, detach)
        body = _constants_as_inputs(copy)
        fixed = (*getattr(copy, "consts", ()), *self.fixed)
        contents = Contents(
            has_open_loop=self.contents.has_open_loop,
            work=self.contents.work,
            longest_reduction=self.contents.longest_reduction,
        )
        return Program(body, self.key, contents, fixed, self.scalar_types, body)

    def coupled_axes(self, numbers: Any) -> frozenset[Any]:
        """The named axes along which it exchanges what it computes from its arguments."""
        free = {getattr(effect, "name", None) for effect in self.body.effects} - {None}
        equations = _dependents(self.body, self._arguments(numbers))[0] if free else []
        return frozenset(axis for each in equations for axis in _collective_axes(each)) & free

    def depends_on_arguments(self, numbers: Any) -> bool:
        return any(_dependents(self.body, self._arguments(numbers))[1])

    def _arguments(self, numbers: Any) -> list[Any]:
        return self.body.invars[len(self.fixed) + len(self.scalar_types) + len(numbers[1]) :]


def separate(traced: Any, packs_scalars: bool) -> tuple[Program, Any]:
    """The program and the numbers of what `jax.make_jaxpr` returned.

    With `packs_scalars`, the scalars of each dtype share a vector, as every argument slows a call.
    """
    try:
        return _separate(traced, packs_scalars)
    except Exception:  # most likely, a JAX newer than this module
        return Program(_constants_as_inputs(traced)), ({}, [*map(private_copy, traced.consts)])


def at_highest_precision(traced: Any) -> Any:
    """What `jax.make_jaxpr` returned, with the highest precision for each product that has none."""

    def raised(equation: Any) -> Any:
        if not _has_open_precision(equation):
            return equation
        highest = (jax.lax.Precision.HIGHEST,) * 2
        return equation.replace(params={**equation.params, "precision": highest})

    return _copy(traced, raised)


def without_stopped_gradients(traced: Any) -> Any:
    """What `jax.make_jaxpr` returned, with every `stop_gradient` of its arguments as a copy."""
    program = _unwrapped(traced)
    on_arguments = set(map(id, _dependents(program, program.invars)[0]))
    others = set(map(id, program.eqns)) - on_arguments

    def as_copy(equation: Any) -> Any:
        if equation.primitive.name != "stop_gradient" or id(equation) in others:
            return equation
        return equation.replace(primitive=jax.lax.copy_p)

    return _copy(traced, as_copy)


def _has_open_precision(equation: Any) -> bool:
    return equation.params.get("precision", "not a product") is None


def uses_arguments(traced: Any) -> bool:
    """Whether any operation or result of what `jax.make_jaxpr` returned takes an argument."""
    used = [*(atom for equation in traced.eqns for atom in equation.invars), *traced.outvars]
    return not set(map(id, traced.invars)).isdisjoint(map(id, used))


def dependencies(traced: Any) -> Iterator[tuple[int, int]]:
    """The pairs of an argument and a result that depends on it, for what `make_jaxpr` returned."""
    program = _unwrapped(traced)
    for i, argument in enumerate(program.invars):
        results = _dependents(program, [argument])[1]
        yield from ((i, j) for j, depends in enumerate(results) if depends)


def private_copy(value: Any) -> Any:
    """JAX may read a NumPy array after the call has returned, when the user may refill it."""
    return np.array(value) if isinstance(value, np.ndarray) else value


def _dependents(program: Any, inputs: Iterable[Any]) -> tuple[list[Any], list[bool]]:
    """The equations that depend on these inputs, and for each output whether it does."""
    equations = []
    derived = set(inputs)

    def are_derived(atoms: list[Any]) -> list[bool]:
        return [isinstance(atom, core.Var) and atom in derived for atom in atoms]

    for equation in program.eqns:
        if not any(used := are_derived(equation.invars)):
            continue
        equations.append(equation)
        results = [True] * len(equation.outvars)
        if equation.primitive.name == "jit":
            called = equation.params["jaxpr"]
            results = _dependents(called, itertools.compress(called.invars, used))[1]
        derived.update(itertools.compress(equation.outvars, results))
    return equations, are_derived(program.outvars)


def _unwrapped(program: Any) -> Any:
    """Up to JAX 0.10, constants are attached by a wrapper around the program."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def _constants_as_inputs(program: Any) -> Any:
    return _unwrapped(program).replace(constvars=[], invars=[*program.constvars, *program.invars])


def _is_program(value: Any) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "invars")


def _separate(traced: Any, packs_scalars: bool) -> tuple[Program, Any]:
    fixed: dict[Any, Any] = {}
    scalars: dict[Any, Any] = {}
    arrays: dict[Any, Any] = {}

    def lift(value: Any, kind: Any) -> Any:
        """A new input."""
        variable = core.Var(kind)
        is_known = not isinstance(value, jax.core.Tracer)
        if is_known and kind.dtype != jax.dtypes.canonicalize_dtype(kind.dtype, True):
            fixed[variable] = _copy_array(value)
        elif not kind.shape and isinstance(value, int | float | complex | np.generic | np.ndarray):
            (scalars if packs_scalars else arrays)[variable] = kind.dtype.type(value)
        else:
            arrays[variable] = private_copy(value)
        return variable

    free = [core.Var(variable.aval) for variable in traced.invars]
    equations: list[Any] = []
    outputs = _inline(traced, free, lift, equations)
    body = _unwrapped(traced).replace(
        constvars=[], invars=[*fixed, *scalars, *arrays, *free], outvars=outputs, eqns=equations
    )
    contents = Contents()
    types = tuple(variable.aval.dtype.name for variable in scalars)
    expanded = _expanded(body)
    key = _describe_program(expanded, contents), types, tuple(map(_describe_array, fixed.values()))
    hash(key)
    contents.has_rules |= expanded is not body
    if contents.has_numpy_arrays:
        body, expanded = (_copy(each, lambda equation: equation) for each in (body, expanded))
    vectors = {
        name: np.array([v for v, t in zip(scalars.values(), types, strict=True) if t == name], name)
        for name in set(types)
    }
    program = Program(body, key, contents, (*fixed.values(),), types, expanded)
    return program, (vectors, [*arrays.values()])


def _expanded(body: Any) -> Any:
    """Without JAX's high-level operations, such as `custom_root`, which carry their own rules."""
    if not body.is_high:
        return body
    inputs = [variable.aval for variable in body.invars]
    if any(kind.is_high for kind in inputs):
        raise TypeError("Such an input expands into several.")
    return (
        jax.jit(lambda *inputs: jax.core.eval_jaxpr(body, [], *inputs)).trace(*inputs).lojax.jaxpr
    )


def _inline(program: Any, operands: list[Any], lift: Any, equations: list[Any]) -> list[Any]:
    """Append the equations of `program` with its numbers lifted, and return its outputs."""
    constants = map(lift, program.consts, (variable.aval for variable in program.constvars))
    names = dict(zip([*program.constvars, *program.invars], [*constants, *operands], strict=True))

    def read(atom: Any, lifts_floats: bool = True) -> Any:
        if isinstance(atom, core.Var):
            return names[atom]
        is_float = jnp.issubdtype(atom.aval.dtype, jnp.inexact)
        return lift(atom.val, atom.aval) if atom.aval.shape or (is_float and lifts_floats) else atom

    for equation in program.eqns:
        lifts_floats = equation.primitive.name not in _BETTER_WITH_LITERALS
        inputs = [read(atom, lifts_floats) for atom in equation.invars]
        if _hides_arrays(equation):
            results = _inline(equation.params["jaxpr"], inputs, lift, equations)
        else:
            results = [core.Var(variable.aval) for variable in equation.outvars]
            equations.append(equation.replace(invars=inputs, outvars=results))
        names.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in program.outvars]


def _hides_arrays(equation: Any) -> bool:
    """A jitted function keeps what it closed over to itself."""
    if equation.primitive.name != "jit":
        return False
    called = equation.params["jaxpr"]
    return bool(called.consts) or any(map(_hides_arrays, called.eqns))


# Of inner programs that cannot change. JAX's own functions give the same ones again and again.
_descriptions: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _describe(value: Any, contents: Contents) -> Any:
    if _is_program(value):
        description, inner = _descriptions.get(value) or (None, Contents())
        if description is None:
            description = _describe_program(value, inner)
            if not (inner.has_numpy_arrays or inner.callbacks):
                _descriptions[value] = description, inner
        contents.add(inner)
        return description
    if isinstance(value, tuple | list):
        return tuple([_describe(item, contents) for item in value])
    if isinstance(value, float | complex | np.generic | np.ndarray):
        return _describe_array(value)
    # JAX requires that all other parameters be immutable, and compares them in the same way.
    return type(value), value


def _describe_program(program: Any, contents: Contents) -> Hashable:
    constants = getattr(program, "consts", ())
    contents.has_numpy_arrays |= not all(isinstance(value, jax.Array) for value in constants)
    places: dict[Any, Any] = {v: i for i, v in enumerate([*program.constvars, *program.invars])}

    def name(atom: Any) -> Hashable:
        is_variable = isinstance(atom, core.Var)
        return places[atom] if is_variable else (atom.aval, _describe_array(atom.val))

    lines: list[Any] = [tuple(v.aval for v in places), tuple(map(_describe_array, constants))]
    for equation in program.eqns:
        primitive = equation.primitive
        settings = dict(equation.params)
        contents.has_open_loop |= primitive.name == "while"
        contents.has_open_precision |= _has_open_precision(equation)
        if primitive.name in _CALLBACKS:
            contents.callbacks.append(settings.pop("callback"))
        elif primitive.name in _RULES:
            contents.has_rules = True
            if primitive.name not in _DERIVATIVE_RULES:
                contents.batching_rules.append(settings["rule"])
            settings = {"program": settings[_RULES[primitive.name]]}
        so_far = contents.work
        contents.work = 0
        described = tuple([(key, _describe(item, contents)) for key, item in settings.items()])
        contents.work = so_far + work.of_operation(equation, inner_work=contents.work)
        contents.longest_reduction = max(contents.longest_reduction, work.reduced_by(equation))
        lines.append((primitive, tuple(map(name, equation.invars)), described, equation.ctx))
        places.update({v: (len(lines), i) for i, v in enumerate(equation.outvars)})
    return (*lines, tuple(map(name, program.outvars)))


def _describe_array(value: Any) -> Hashable:
    """By its bits, as 0.0 equals -0.0 and NaN equals nothing."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    if not isinstance(value, int | float | complex | np.generic | np.ndarray | jax.Array):
        raise TypeError(f"A {type(value).__name__} may change.")
    array = np.asarray(value)
    bits = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(bits).digest() if array.ndim else bits


def _copy(value: Any, edit: Callable[[Any], Any]) -> Any:
    """With arrays of its own, and `edit` applied to each equation in the order of `_describe`."""
    if isinstance(value, tuple | list) and any(map(_is_program, value)):
        items = [_copy(item, edit) for item in value]
        return getattr(type(value), "_make", type(value))(items)
    if not _is_program(value):
        return value
    equations = []
    for equation in map(edit, value.eqns):
        settings = {key: _copy(item, edit) for key, item in equation.params.items()}
        equations.append(equation.replace(params=settings, invars=_copy_atoms(equation.invars)))
    # A custom rule's program also names its static arguments, which a plain call would refuse.
    nameless = _unwrapped(value).debug_info._replace(arg_names=None)
    outputs = _copy_atoms(value.outvars)
    body = _unwrapped(value).replace(eqns=equations, outvars=outputs, debug_info=nameless)
    constants = list(map(_copy_array, getattr(value, "consts", ())))
    if not isinstance(value, core.Jaxpr):
        return value.replace(jaxpr=body, consts=constants)
    return body.replace(consts=constants) if constants else body


def _copy_atoms(atoms: list[Any]) -> list[Any]:
    return [
        atom if isinstance(atom, core.Var) else core.Literal(_copy_array(atom.val), atom.aval)
        for atom in atoms
    ]


def _copy_array(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    with jax.core.eval_context(), jax.enable_x64(True):
        return value.copy() if isinstance(value, np.ndarray | jax.Array) else value


def _collective_axes(equation: Any) -> Iterator[Any]:
    if equation.primitive.name not in _NOT_COLLECTIVE:
        named = equation.params.get("axes", equation.params.get("axis_name", ()))
        yield from named if isinstance(named, tuple) else [named]
    for value in equation.params.values():
        for inner in filter(_is_program, value if isinstance(value, tuple) else [value]):
            yield from (axis for each in inner.eqns for axis in _collective_axes(each))
