"""`accelerate` on full-batch fits, beside the optimiser that it wraps and `optax.lbfgs`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcaa
from bench import report
from bench.problems.fits import HELD_OUT_FITS, TUNING_FITS, WITHOUT_LBFGS, Fit

MOST_GRADIENTS = 3000


def run(fit: Fit, opt: Any, goal: Any, budget: Any) -> tuple[jax.Array, jax.Array]:
    """The gradients until a loss is at most `goal`, and the least loss. Only L-BFGS is told it."""
    has_line_search = opt is None
    opt = optax.lbfgs() if has_line_search else opt

    def step(now: Any) -> Any:
        params, state, count, least = now
        if has_line_search:
            value, grads = optax.value_and_grad_from_state(fit.loss)(params, state=state)
            told = {"value": value, "grad": grads, "value_fn": fit.loss}
            updates, state = opt.update(grads, state, params, **told)
            count += (count == 0) + optax.tree.get(state, "num_linesearch_steps")
            value = optax.tree.get(state, "value")
        else:
            value, grads = jax.value_and_grad(fit.loss)(params)
            grads = grads if fit.gradient is None else fit.gradient(params)
            updates, state = opt.update(grads, state, params)
            count += 1
        return optax.apply_updates(params, updates), state, count, jnp.fmin(least, value)

    first = fit.start, opt.init(fit.start), 0, jnp.inf
    return jax.lax.while_loop(lambda now: (now[3] > goal) & (now[2] < budget), step, first)[2:]


def measure(make: Callable[[], Fit]) -> tuple[list[str], float, float]:
    """A row, and our gradients and time over those of L-BFGS."""
    fit = make()
    optimisers = [jaxcaa.accelerate(fit.inner), fit.inner] + [None] * fit.suits_lbfgs
    solvers = [jax.jit(functools.partial(run, fit, opt)) for opt in optimisers]
    least = min(float(solve(-np.inf, MOST_GRADIENTS // 3)[1]) for solve in solvers)
    goal = least + fit.goal * (float(fit.loss(fit.start)) - least)
    runs = [lambda s=solve: jax.block_until_ready(s(goal, MOST_GRADIENTS)) for solve in solvers]
    counts, losses = zip(*(each() for each in runs), strict=True)
    times = report.best_times(runs, 0.5)

    def cells(numbers: Any, form: str) -> str:
        shown = (
            format(n, form) if loss <= goal else "-"
            for n, loss in zip(numbers, losses, strict=True)
        )
        return " / ".join(shown)

    name = make.__name__ + " (held out)" * (make in HELD_OUT_FITS)
    row = [name, cells(map(int, counts), ","), cells((1e3 * t for t in times), ".1f")]
    report.progress(str(row))
    return row, float(counts[0] / counts[-1]), times[0] / times[-1]


def main() -> None:
    with jax.enable_x64(True):
        found = {make: measure(make) for make in (*TUNING_FITS, *HELD_OUT_FITS, *WITHOUT_LBFGS)}

    def means(fits: Any) -> list[str]:
        return [f"{report.geometric_mean(found[make][i] for make in fits):.2f}x" for i in (1, 2)]

    rows = [row for row, _, _ in found.values()]
    rows += [["**over L-BFGS, tuning**", *means(TUNING_FITS)]]
    rows += [["**over L-BFGS, held out**", *means(HELD_OUT_FITS)]]
    table = report.table(["accelerated / plain / `optax.lbfgs`", "gradients", "ms"], rows)
    report.publish("fits", table, peers=["optax"])
    report.headline(
        "fits", "{} the gradients of `optax.lbfgs`, and {} its time".format(*means(HELD_OUT_FITS))
    )


if __name__ == "__main__":
    main()
