"""Frozen settings that are pytrees: real numbers are leaves, sizes and switches are static."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


def keyword(*, default: Any, kw_only: bool = True) -> Any:
    return dataclasses.field(default=default, kw_only=kw_only)


@dataclass_transform(frozen_default=True, field_specifiers=(static, keyword))
def settings(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    Unlike `register_dataclass`, unflattening skips `__post_init__`: JAX rebuilds pytrees from
    placeholders and stacked leaves, which the argument checks would refuse.
    """
    frozen: Any = dataclasses.dataclass(frozen=True)(cls)
    fixed = [field.name for field in dataclasses.fields(frozen) if field.metadata]
    traced = [field.name for field in dataclasses.fields(frozen) if not field.metadata]

    def fixed_values(self: T) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in fixed)

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
        return leaves, fixed_values(self)

    def flatten_without_keys(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in traced], fixed_values(self)

    def unflatten(static_values: tuple[Any, ...], leaves: Any) -> T:
        self = object.__new__(cls)
        values = [*static_values, *leaves]
        vars(self).update(zip([*fixed, *traced], values, strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten, flatten_without_keys)
    return cls
