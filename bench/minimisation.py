"""`minimize` against L-BFGS and FISTA, in values and gradients, to a gradient 1e-8 of the first."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
import scipy.optimize

import jaxcaa
from bench import report
from bench.peers.incumbents import MAX_EVALS, UNSOLVED, Stop
from bench.problems.objectives import COMPOSITE, SMOOTH

RTOL = 1e-8


class Counter:
    """A value and gradient on flat vectors, which ends the run once the gradient is small.

    With `prox`, the gradient mapping at one step size serves all solvers.
    """

    def __init__(self, f: Any, x0: jax.Array, prox: Any = None) -> None:
        self.flat = jax.jit(lambda x: f(x.reshape(x0.shape)))
        self.first_order, self.start = jax.jit(jax.value_and_grad(self.flat)), np.array(x0).ravel()
        self.prox, self.norms = prox and jax.jit(prox), []
        if prox:
            self.step = 1 / np.linalg.norm(jax.hessian(self.flat)(self.start), 2)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.array, self.first_order(x))
        pull = x - self.prox(x - self.step * gradient, self.step) if self.prox else gradient
        self.norms.append(np.linalg.norm(pull))
        if self.norms[-1] <= RTOL * self.norms[0] or len(self.norms) == MAX_EVALS:
            raise Stop
        return float(value), gradient


def count(drive: Callable[[Counter], None], problem: tuple[Any, ...]) -> int:
    counter = Counter(*problem)
    with contextlib.suppress(Stop), np.errstate(all="ignore"):
        drive(counter)
    return len(counter.norms) if counter.norms[-1] <= RTOL * counter.norms[0] else UNSOLVED


def replay(counter: Counter, run: Callable[[Callable[..., Any]], Any]) -> None:
    """Count the points at which a solver in JAX takes the gradient of the function that it gets."""
    points = []

    @jax.custom_vjp
    def f(x: jax.Array) -> jax.Array:
        return counter.flat(x)

    def forwards(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        # As bits: the callback may run in a thread where x64 is off, and would get float32.
        bits = jax.lax.bitcast_convert_type(x, np.uint32)
        jax.debug.callback(lambda bits: points.append(np.array(bits)), bits, ordered=True)
        return counter.first_order(x)

    f.defvjp(forwards, lambda gradient, seed: (seed * gradient,))
    jax.block_until_ready(run(f))
    jax.effects_barrier()
    for point in points:
        counter(point.view(float).ravel())


def ours(counter: Counter) -> None:
    options = {"prox": counter.prox, "rtol": RTOL / 100, "atol": 0, "max_evals": MAX_EVALS}
    replay(counter, lambda f: jaxcaa.minimize(f, counter.start, **options))


def l_bfgs_b(counter: Counter, memory: int) -> None:
    options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxls": 100, "maxiter": MAX_EVALS}
    x = counter.start
    # It gives up where values drown in rounding. A fresh start often gets further.
    for _ in range(20):
        x = scipy.optimize.minimize(counter, x, jac=True, method="L-BFGS-B", options=options).x


def optax_lbfgs(counter: Counter, memory: int) -> None:
    opt = optax.lbfgs(memory_size=memory)
    enough = RTOL * np.linalg.norm(counter.first_order(counter.start)[1])

    def run(f: Any) -> Any:
        def step(carry: Any) -> Any:
            x, state, steps, _ = carry
            value, grad = optax.value_and_grad_from_state(f)(x, state=state)
            updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=f)
            return x + updates, state, steps + 1, optax.tree.norm(grad)

        start = counter.start, opt.init(counter.start), 0, np.inf
        return jax.lax.while_loop(lambda c: (c[3] > enough) & (c[2] < 1500), step, start)

    replay(counter, run)


def fista(counter: Counter, growth: float) -> None:
    """With backtracking and gradient restarts. The values that backtracking needs are free."""
    x = ahead = counter.start
    step, momentum = 4 * counter.step, 1.0
    while True:
        (value, gradient), step = counter(ahead), step * growth
        while True:
            new = np.array(counter.prox(ahead - step * gradient, step))
            move = new - ahead
            model = value + gradient @ move + move @ move / (2 * step)
            if counter.flat(new) <= model + 1e-15 * abs(value) or step <= counter.step / 2:
                break
            step /= 2
        momentum = 1.0 if move @ (new - x) < 0 else momentum
        following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        x, ahead, momentum = new, new + (momentum - 1) / following * (new - x), following


def by_default_stop(f: Any, x0: jax.Array, prox: Any = None) -> int:
    sol = jaxcaa.minimize(f, x0, prox=prox)
    return int(sol.num_evals) if sol.converged else UNSOLVED


def table(problems: dict[str, Any], peers: dict[str, Any], title: str) -> str:
    rows = []
    for name, make in problems.items():
        mine, *theirs = (count(drive, make()) for drive in (ours, *peers.values()))
        rows.append([mine, by_default_stop(*make()), *theirs, min(theirs)])
        report.progress(f"{name} {rows[-1]}")
    solvers, counts = ["jaxcaa", "jaxcaa's default stop", *peers, "best peer"], np.array(rows)
    report.details([title, *solvers], zip(problems, *counts.T, strict=True))

    solved = counts < UNSOLVED
    means = [report.geometric_mean(column) for column in counts[solved.all(1)].T]
    report.headline(
        f"minimisation, {title}",
        f"{means[0]:.0f} evaluations, against {min(means[2:-1]):.0f} for the best of them",
    )
    header = [title, f"solved, of {len(problems)}", "evaluations, where all solve"]
    return report.table(header, zip(solvers, solved.sum(0), map(round, means), strict=True))


def main() -> None:
    quasi_newton = {
        f"{name}, memory {memory}": functools.partial(drive, memory=memory)
        for (name, drive), memory in itertools.product(
            (("L-BFGS-B", l_bfgs_b), ("`optax.lbfgs`", optax_lbfgs)), (10, 40)
        )
    }
    proximal = {
        "FISTA": functools.partial(fista, growth=1),
        "FISTA, step grows by 1.1": functools.partial(fista, growth=1.1),
        "FISTA, step grows by 1.5": functools.partial(fista, growth=1.5),
    }
    with jax.enable_x64(True):
        tables = table(SMOOTH, quasi_newton, "smooth"), table(COMPOSITE, proximal, "with `prox`")
    report.publish("minimisation", *tables, peers=["scipy", "optax"])


if __name__ == "__main__":
    main()
