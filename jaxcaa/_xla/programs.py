"""Separate a traced program's operations from its numbers, so that the first can key a cache."""

import weakref
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_WITH_CUSTOM_RULE = ("custom_jvp_call", "custom_vjp_call")
# Operations that XLA simplifies if it knows the second operand.
_BETTER_WITH_LITERAL = ("pow",)
_descriptions: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def with_constants_as_inputs(closed: Any) -> core.Jaxpr:
    open_ = closed.jaxpr
    return _program([*open_.constvars, *open_.invars], open_.outvars, open_.eqns, open_)


def _program(inputs: Any, outputs: Any, equations: Any, like: Any) -> core.Jaxpr:
    names = like.debug_info._replace(arg_names=None, result_paths=None)
    return core.Jaxpr([], inputs, outputs, equations, like.effects, names)


class Recipe:
    """A program that holds none of the user's arrays. Two are equal if they compute the same."""

    def __init__(self, program: core.Jaxpr, scalar_types: list[Any]) -> None:
        self._program, self._scalar_types = program, scalar_types
        self._description = _describe_program(program), tuple(scalar_types)
        self._hash = hash(self._description)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self._description == other._description

    def assemble(self, numbers: tuple[list[Any], dict[str, Any]]) -> tuple[core.Jaxpr, list[Any]]:
        """The program, and its first inputs."""
        arrays, vectors = numbers
        scalars = {name: iter(jnp.unstack(vector)) for name, vector in vectors.items()}
        return self._program, [*(next(scalars[name]) for name in self._scalar_types), *arrays]


def separate(program: core.Jaxpr, constants: Sequence[Any]) -> tuple[Recipe, Any]:
    """The recipe and the numbers of `program`, whose first inputs are `constants`.

    Calls that hide arrays are opened. So are those with a custom derivative, whose rules hold on to
    the user's functions. Scalars go in one vector for each dtype, as every argument costs time.
    """
    scalars: list[tuple[Any, Any]] = []
    arrays: list[tuple[Any, Any]] = []
    equations = []

    def lift(value: Any, kind: Any) -> Any:
        is_scalar = not kind.shape and not isinstance(value, jax.Array)
        (scalars if is_scalar else arrays).append((variable := core.Var(kind), value))
        return variable

    def copy_in(inner: Any, inputs: dict[Any, Any]) -> list[Any]:
        def read(atom: Any, may_lift: bool = True) -> Any:
            if not isinstance(atom, core.Literal):
                return inputs[atom]
            kind: Any = atom.aval
            is_float = jnp.issubdtype(kind.dtype, jnp.inexact)
            return lift(atom.val, kind) if kind.shape or (is_float and may_lift) else atom

        for equation in inner.eqns:
            may_lift = equation.primitive.name not in _BETTER_WITH_LITERAL
            operands = [read(atom, may_lift) for atom in equation.invars]
            if (called := _to_open(equation)) is None:
                results = [core.Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            else:
                body = called.jaxpr
                held = [lift(c, v.aval) for c, v in zip(called.consts, body.constvars, strict=True)]
                variables = *body.constvars, *body.invars
                results = copy_in(body, dict(zip(variables, held + operands, strict=True)))
            inputs.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in inner.outvars]

    count = len(constants)
    given = [lift(c, v.aval) for c, v in zip(constants, program.invars[:count], strict=True)]
    free = [core.Var(variable.aval) for variable in program.invars[count:]]
    outputs = copy_in(program, dict(zip(program.invars, given + free, strict=True)))
    inputs = [*(variable for variable, _ in scalars + arrays), *free]
    types = [variable.aval.dtype.name for variable, _ in scalars]
    vectors = {
        name: np.array([v for (_, v), t in zip(scalars, types, strict=True) if t == name], name)
        for name in set(types)
    }
    recipe = Recipe(_program(inputs, outputs, equations, program), types)
    return recipe, ([value for _, value in arrays], vectors)


def _to_open(equation: Any) -> Any:
    """The program that `equation` calls, if it should be opened."""
    if equation.primitive.name in _WITH_CUSTOM_RULE:
        return equation.params["call_jaxpr"]
    called = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    if called is not None and (called.consts or any(map(_to_open, called.jaxpr.eqns))):
        return called
    return None


class _Same:
    """Equal only for the very same object, kept alive so that no other takes its place."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _describe_program(program: Any) -> Any:
    numbers = {variable: i for i, variable in enumerate([*program.constvars, *program.invars])}

    def name(atom: Any) -> Any:
        return (atom.aval, _describe(atom.val)) if isinstance(atom, core.Literal) else numbers[atom]

    lines: list[Any] = [tuple(variable.aval for variable in numbers)]
    for equation in program.eqns:
        settings = equation.params
        if equation.primitive.name in _WITH_CUSTOM_RULE:
            settings = {"call_jaxpr": settings["call_jaxpr"]}
        operands = tuple(map(name, equation.invars))
        lines.append((equation.primitive, operands, _describe(settings), equation.ctx))
        numbers.update({v: (len(lines), i) for i, v in enumerate(equation.outvars)})
    return (*lines, tuple(map(name, program.outvars)))


def _describe(value: Any) -> Any:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if value not in _descriptions:
            held = tuple(getattr(value, "consts", ()))
            _descriptions[value] = (
                _describe_program(getattr(value, "jaxpr", value)),
                _describe(held),
            )
        return _descriptions[value]
    if isinstance(value, dict):
        return tuple((key, _describe(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    is_scalar_array = isinstance(value, np.ndarray) and not value.shape
    if isinstance(value, float | complex | np.generic) or is_scalar_array:
        # By its bits, as 0.0 equals -0.0 and NaN equals nothing.
        return np.asarray(value).dtype, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value


def exchanges_along(program: Any, axes: frozenset[Any]) -> bool:
    """Whether `program` has a collective operation over one of the mesh axes."""
    for equation in program.eqns:
        named = equation.params.get("axes", equation.params.get("axis_name", ()))
        is_collective = equation.primitive.name not in ("pvary", "pcast", "axis_index")
        if is_collective and axes & set(named if isinstance(named, tuple) else [named]):
            return True
        if any(exchanges_along(inner, axes) for inner in core.jaxprs_in_params(equation.params)):
            return True
    return False
