"""Is `accelerate` ever worse than the optimiser that it wraps? Random losses, none passed to it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcaa
from bench import report
from bench.problems import losses
from bench.problems.losses import FAMILIES, Draw

STEPS, COUNT = 1000, 40


def projected_sgd(rate: Any) -> Any:
    def project(updates: Any, params: Any) -> Any:
        return jax.tree.map(lambda u, p: jnp.clip(p + u, -1, 1) - p, updates, params)

    return optax.chain(optax.sgd(rate), optax.stateless(project))


# Each with the range of its learning rate.
OPTIMISERS: dict[str, tuple[Callable[[Any], Any], float, float]] = {
    "SGD": (optax.sgd, 0.03, 1.5),
    "momentum": (functools.partial(optax.sgd, momentum=0.9), 0.003, 0.5),
    "Adam": (optax.adam, 0.003, 0.3),
    "AdamW": (optax.adamw, 0.003, 0.3),
    "projected SGD": (projected_sgd, 0.03, 1.5),
}


class Outcomes(NamedTuple):
    """Each has an entry for every problem."""

    has_converged: Any  # the plain optimiser
    is_worse: Any  # the wrapped one, at its last step
    is_control_worse: Any  # the plain one, at a learning rate that is 3% higher
    saving: Any  # in the steps to the plain optimiser's last loss, or to 1e-4 of the first gap


def train(make: Callable[[Any], Any], wraps: bool, index: Any, rate: Any, drawn: Draw) -> jax.Array:
    """The loss before each step, without any noise."""

    def freeze(updates: Any, _: Any) -> Any:
        return updates | {"rates": jnp.where(drawn.is_trained > 0, updates["rates"], 0)}

    opt = optax.chain(make(rate), optax.stateless(freeze))
    opt = jaxcaa.accelerate(opt) if wraps else opt

    def step(now: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        params, state = now
        loss = jax.lax.switch(index, [f.loss for f in FAMILIES.values()], params, drawn)
        grads = jax.lax.switch(index, [f.gradient for f in FAMILIES.values()], params, drawn)
        noise = drawn.noise * jax.random.normal(key, (11,), drawn.noise.dtype)
        grads = optax.tree.add(grads, {"weights": noise[:8], "rates": noise[8:]})
        updates, state = opt.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), loss

    keys = jax.random.split(jax.random.key(0), STEPS)
    return jax.lax.scan(step, (drawn.start, opt.init(drawn.start)), keys)[1]


def judged(plain: np.ndarray, wrapped: np.ndarray, control: np.ndarray) -> Outcomes:
    """Gaps are from the least loss of either run, in units of the first."""
    least = np.fmin.reduce(np.hstack([plain[:, 1:], wrapped[:, 1:]]), 1, keepdims=True)
    with np.errstate(all="ignore"):
        plain, wrapped, control = [
            (run - least) / abs(run[:, :1] - least) for run in (plain, wrapped, control)
        ]
    level = plain[:, -STEPS // 10 :].max(1)
    goal = np.maximum(plain[:, -1:], 1e-4)
    steps = [
        np.where((run <= goal).any(1), (run <= goal).argmax(1) + 1, STEPS)
        for run in (plain, wrapped)
    ]
    return Outcomes(
        has_converged=(level < 0.01) & np.isfinite(plain).all(1),
        is_worse=~(wrapped[:, -1] <= 3 * level + 1e-3),
        is_control_worse=~(control[:, -1] <= 3 * level + 1e-3),
        saving=steps[0] / steps[1],
    )


def compare(optimiser: str, count: int, seed: int) -> dict[str, Outcomes]:
    make, lowest, highest = OPTIMISERS[optimiser]
    plain, wrapped = [
        jax.jit(jax.vmap(functools.partial(train, make, wraps), (None, 0, 0)))
        for wraps in (False, True)
    ]
    found = {}
    for index, name in enumerate(FAMILIES):
        rng = np.random.default_rng([seed, index])
        drawn = [losses.draw(rng, name) for _ in range(count)]
        batch = jax.tree.map(lambda *leaves: jnp.asarray(np.array(leaves, float)), *drawn)
        rates = jnp.geomspace(lowest, highest, count)
        runs = (plain, rates), (wrapped, rates), (plain, 1.03 * rates)
        found[name] = judged(*(np.asarray(run(index, at, batch), float) for run, at in runs))
    return found


def row(label: str, results: Sequence[Outcomes]) -> list[str]:
    has_converged, *are_worse, saving = map(np.concatenate, zip(*results, strict=True))
    return [
        label,
        f"{len(saving):,}",
        f"{has_converged.sum():,}",
        *(report.count_and_share(each[has_converged]) for each in are_worse),
        f"{report.geometric_mean(saving[has_converged]):.1f}x",
    ]


def main() -> None:
    results = {}
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            # The defaults were tuned on seed 0.
            results |= {(name, dtype): compare(name, COUNT, seed=1) for name in OPTIMISERS}
    header = ["runs", "plain converges", "wrapped ends worse", "control ends worse"]
    header += ["saving in steps"]
    by_family = [row(name, [found[name] for found in results.values()]) for name in FAMILIES]
    report.details(["family", *header], by_family)
    rows = [
        row(name, [o for key, found in results.items() if name in key for o in found.values()])
        for name in OPTIMISERS
    ]
    total = row("**all**", [outcomes for found in results.values() for outcomes in found.values()])
    table = report.table(["optimiser", *header], [*rows, total])
    report.publish("against inner", table, peers=["optax"])
    report.headline(
        "against inner", f"of {total[2]} runs that converge, {total[3]} end clearly worse"
    )


if __name__ == "__main__":
    main()
