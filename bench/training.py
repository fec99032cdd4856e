"""`accelerate` on a Flax model, by wall time and validation loss, beside the plain optimiser."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import jaxcaa
from bench import report
from bench.problems import classic

TRAINING_SIZE, BATCH, SEEDS = 1408, 64, 3
EPOCHS = {TRAINING_SIZE: 300, BATCH: 40}
OPTIMISERS = {"SGD": optax.sgd(0.1), "AdamW": optax.adamw(1e-3)}


def mlp(widths: tuple[int, ...], seed: int) -> tuple[Any, Any]:
    rngs = nnx.Rngs(seed)
    layers = [(nnx.Linear(*pair, rngs=rngs), nnx.relu) for pair in itertools.pairwise(widths)]
    return nnx.split(nnx.Sequential(*list(itertools.chain(*layers))[:-1]))


def loss(graph: Any, params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    logits = nnx.merge(graph, params)(x)
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def stepper(graph: Any, opt: Any, donates: bool = True) -> Callable[..., Any]:

    def step(params: Any, state: Any, x: jax.Array, y: jax.Array) -> Any:
        updates, state = opt.update(jax.grad(loss, 1)(graph, params, x, y), state, params)
        return optax.apply_updates(params, updates), state

    return jax.jit(step, donate_argnums=(0, 1) if donates else ())


def step_row(widths: tuple[int, ...], batch: int, name: str, donates: bool) -> list[str]:
    """Whole epochs of 200 steps, so that their snapshots and jumps count."""
    (graph, first), rng, inner = mlp(widths, 0), np.random.default_rng(0), OPTIMISERS[name]
    x, y = rng.normal(size=(8, batch, widths[0])), rng.integers(widths[-1], size=(8, batch))
    batches = list(zip(jnp.asarray(x), jnp.asarray(y), strict=True)) * 25

    def two_epochs(opt: Any) -> Callable[[], None]:
        step, now = stepper(graph, opt, donates), [jax.tree.map(jnp.copy, first), opt.init(first)]

        def run() -> None:
            for data in 2 * batches:
                now[:] = step(*now, *data)
            jax.block_until_ready(now)

        return run

    # A turn takes seconds, and with only a few turns the machine's noise decides the ratio.
    times = report.best_times([two_epochs(o) for o in (inner, jaxcaa.accelerate(inner, 200))], 30)
    size = sum(leaf.size for leaf in jax.tree.leaves(first))
    row = [f"{size:,}, {batch}, {name}" + ", state not donated" * (not donates)]
    return [*row, " / ".join(f"{2.5 * t:.2f}" for t in times), f"{times[1] / times[0]:.2f}x"]


def epochs(name: str, batch: int, accelerates: bool) -> Iterator[tuple[float, np.ndarray]]:
    """For each seed and epoch: its seconds, and the training and validation losses."""
    (x, y), inner, graph = (
        map(jnp.asarray, classic.digits()),
        OPTIMISERS[name],
        mlp((64, 128, 128, 10), 0)[0],
    )
    opt = jaxcaa.accelerate(inner, TRAINING_SIZE // batch) if accelerates else inner
    step, seen = stepper(graph, opt), np.arange(TRAINING_SIZE)

    @functools.partial(jax.jit, donate_argnums=0)
    def epoch(now: Any, order: jax.Array) -> Any:
        return jax.lax.scan(lambda now, rows: (step(*now, x[rows], y[rows]), None), now, order)[0]

    @jax.jit
    def losses(params: Any) -> list[jax.Array]:
        parts = zip(*(jnp.split(a, [TRAINING_SIZE]) for a in (x, y)), strict=True)
        return [loss(graph, params, *part) for part in parts]

    for seed in range(SEEDS):
        params, rng = mlp((64, 128, 128, 10), seed)[1], np.random.default_rng(seed)
        now = params, opt.init(params)
        for _ in range(EPOCHS[batch]):
            order = rng.permutation(seen).reshape(-1, batch)
            took, now = report.timed(functools.partial(epoch, now, order))
            yield took, np.array(losses(now[0]))


def curves(run: tuple[tuple[float, np.ndarray], ...]) -> tuple[float, np.ndarray]:
    """Seconds an epoch, and the losses by seed and epoch."""
    seconds, found = zip(*run, strict=True)
    # Jumps come every second epoch.
    return float(np.median(np.reshape(seconds, (-1, 2)).mean(1))), np.reshape(found, (SEEDS, -1, 2))


def training_row(name: str, batch: int) -> list[str]:
    # The optimisers take turns, an epoch each, to share the machine's noise.
    turns = zip(epochs(name, batch, False), epochs(name, batch, True), strict=True)
    runs = [curves(run) for run in zip(*turns, strict=True)]
    plain = runs[0][1]

    def speed_up(which: int) -> str:
        """To the plain optimiser's best; `-` if some seed never gets there."""
        reached = [found[..., which] <= plain[..., which].min(1)[:, None] for _, found in runs]
        times = [
            (at.argmax(1) + 1) * seconds for at, (seconds, _) in zip(reached, runs, strict=True)
        ]
        return (
            f"{report.geometric_mean(np.divide(*times)):.1f}x" if reached[1].any(1).all() else "-"
        )

    return [
        f"{name}, {'full batch' if batch == TRAINING_SIZE else 'mini-batches'}",
        " / ".join(f"{1e3 * seconds:.1f}" for seconds, _ in runs),
        *map(speed_up, (0, 1)),
        " / ".join(f"{found[..., 1].min(1).mean():.3f}" for _, found in runs),
        " / ".join(f"{found[:, -1, 1].mean():.3f}" for _, found in runs),
    ]


STEP_CASES = [
    ((784, 512, 512, 10), 128, "AdamW", True),
    ((784, 512, 512, 10), 128, "SGD", True),
    ((784, 512, 512, 10), 32, "AdamW", True),
    ((64, 128, 128, 10), 64, "AdamW", True),
    ((784, 512, 512, 10), 128, "AdamW", False),
]


def main() -> None:
    with jax.enable_x64(False):
        trained = [training_row(*case) for case in itertools.product(OPTIMISERS, EPOCHS)]
        steps = [step_row(*case) for case in STEP_CASES]
    header = ["plain / accelerated", "ms an epoch", "speed-up to the plain best training loss"]
    header += ["to its best validation loss", "best validation loss", "final validation loss"]
    report.publish(
        "training",
        report.table(header, trained),
        report.table(["parameters, batch, optimiser", "ms a step, plain / ours", "ratio"], steps),
        peers=["flax", "optax"],
    )
    sooner = sum(row[3] != "-" and float(row[3].removesuffix("x")) > 1 for row in trained)
    report.headline(
        "validation loss",
        f"reaches the plain optimiser's best validation loss sooner in {sooner} of {len(trained)} "
        f"settings; an AdamW step takes {steps[0][2]} the time",
    )
    report.headline("training loss", f"{trained[0][2]} as fast to the same training loss")


if __name__ == "__main__":
    main()
