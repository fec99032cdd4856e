"""What the functions of `jaxcaa._arrays` mean, in the JAX that anyone would write first."""

import jax
import jax.numpy as jnp


def while_loop(running, step, state):
    advance = lambda carry: (carry[0] + 1, step(*carry))
    return jax.lax.while_loop(lambda carry: running(carry[1]), advance, (jnp.int32(0), state))[1]


def repeat(times, step, state):
    return jax.lax.fori_loop(0, times, lambda _, state: step(state), state)


def when(needed, work, otherwise, *numbers):
    return jax.lax.cond(needed, work, otherwise, *numbers)


spare_unless = when


def rarely_update(condition, update, state):
    return jax.lax.cond(condition, update, lambda state: state, state)


def replace_if(condition, new, old):
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), new, old)


replace_all_if = replace_if


def fusion_barrier(decisions):
    return decisions


def cpu_fusion_barrier(array):
    return array


def in_jax(function, *arguments):
    return function(*arguments)


def entry(array, index, axis=0):
    return jnp.take(array, index, axis, mode="clip")


def with_entry(array, index, value):
    return array.at[index].set(jnp.asarray(value, array.dtype))


overwrite = replaced = with_entry


def paste(matrix, block, column):
    return matrix.at[: len(block), column : column + block.shape[1]].set(block)


def norm(array):
    return jnp.linalg.norm(array.ravel())


def norm_of_pieces(array, pieces, sums):
    return norm(array)


def magnitudes(*arrays, normed):
    return [jnp.max(array, initial=0) for array in arrays], list(map(norm, arrays[:normed]))


def sums(*arrays):
    return [jnp.sum(array) for array in arrays]


def products(stack, vector):
    return jax.vmap(lambda row: jnp.vdot(row, vector).real)(stack)


def gram(stack):
    return jax.vmap(products, (None, 0))(stack, stack)


def inverse_cholesky(matrix):
    return jnp.linalg.cholesky(matrix), jnp.linalg.inv(jnp.linalg.cholesky(matrix))


def eigenvectors(matrix):
    return jnp.linalg.eigh(matrix)[1]


def products_within(stack, slots):
    return [products(stack, stack[slot]) for slot in slots]


def combine(weights, stack, fuses=False):
    return jnp.tensordot(weights.astype(stack.dtype), stack, 1)


def mix(weights, stack, origin):
    return combine(weights, stack[: len(weights)] - origin[None])


def solve_positive(matrix, right):
    return jnp.linalg.solve(matrix + jnp.diag(jnp.diag(matrix) == 0).astype(matrix.dtype), right)


def one_by_one(function, below=0):
    return function


def in_groups(solve, group, *arguments, triage=None):
    return solve(*arguments)


def in_lanes(function, summed=None, order_by=None):
    return jax.numpy_rank_promotion("allow")(function)


def max_in_batch(value):
    return value


any_member = max_in_batch
