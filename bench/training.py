"""`accelerate` against the plain optax optimiser: full-batch logistic regression, and digits."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcaa
from bench import report
from bench.problems import classic

SEEDS, BATCH, TRAINING_SIZE = 5, 64, 1408
STEPS, EPOCHS = 500, 60
OPTIMISERS = {
    "SGD": optax.sgd(0.3),
    "momentum": optax.sgd(0.05, momentum=0.9),
    "Adam": optax.adam(3e-3),
}
MODES = ("plain", "with the loss", "without the loss", "sketched, without it")


def step(opt: Any, mode: str, loss: Any, params: Any, state: Any) -> tuple[Any, Any, Any]:
    value, grads = jax.value_and_grad(loss)(params)
    guard = {"value": value, "value_fn": loss} if mode == "with the loss" else {}
    updates, state = opt.update(grads, state, params, **guard)
    return optax.apply_updates(params, updates), state, (value, optax.tree.norm(grads))


def logistic_row(mode: str) -> list[Any]:
    x, y = classic.breast_cancer()
    opt = optax.sgd(1 / (np.linalg.norm(x, 2) ** 2 / (4 * len(y)) + 1e-3))
    opt = opt if mode == "plain" else jaxcaa.accelerate(opt, sketch=mode == MODES[-1])

    def loss(w: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(-y * (x @ w))) + 1e-3 / 2 * w @ w

    def advance(carry: Any, _: None) -> Any:
        params, state, (_, norm) = step(opt, mode, loss, *carry)
        return (params, state), (norm, getattr(state, "num_loss_evals", 0))

    start = jnp.zeros(30)
    norms, extra = jax.lax.scan(advance, (start, opt.init(start)), length=5000)[1]
    reached = np.flatnonzero(norms <= 1e-8 * norms[0])
    if not len(reached):
        return [mode, f"over 5,000 (reached {norms[-1] / norms[0]:.0e})", 0]
    return [mode, reached[0], extra[reached[0]]]


def logits(layers: Any, x: jax.Array) -> jax.Array:
    for weight, bias in layers[:-1]:
        x = jax.nn.relu(x @ weight + bias)
    return x @ layers[-1][0] + layers[-1][1]


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def train(
    widths: tuple[int, ...], name: str, batches: int, mode: str, seed: Any, x: Any, y: Any
) -> Any:
    """The training loss before each epoch and after the last, accuracy, and extra evaluations."""
    split_key, batch_key, *layer_keys = jax.random.split(jax.random.key(seed), len(widths) + 1)
    seen, held_out = jnp.split(jax.random.permutation(split_key, len(y)), [TRAINING_SIZE])
    params = [
        (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for key, shape in zip(layer_keys, itertools.pairwise(widths), strict=True)
    ]
    opt = OPTIMISERS[name]
    opt = opt if mode == "plain" else jaxcaa.accelerate(opt, batches, sketch=mode == MODES[-1])

    def loss(params: Any, rows: jax.Array) -> jax.Array:
        errors = optax.softmax_cross_entropy_with_integer_labels(logits(params, x[rows]), y[rows])
        return errors.mean() + 1e-4 / 2 * optax.tree.norm(params, squared=True)

    def batch(carry: Any, rows: jax.Array) -> Any:
        return step(opt, mode, functools.partial(loss, rows=rows), *carry)[:2], None

    def epoch(carry: Any, key: jax.Array) -> Any:
        order = seen if batches == 1 else jax.random.permutation(key, seen)
        return jax.lax.scan(batch, carry, order.reshape(batches, -1))[0], loss(carry[0], seen)

    keys = jax.random.split(batch_key, STEPS if batches == 1 else EPOCHS)
    (params, state), losses = jax.lax.scan(epoch, (params, opt.init(params)), keys)
    accuracy = jnp.mean(logits(params, x[held_out]).argmax(1) == y[held_out])
    return jnp.append(losses, loss(params, seen)), accuracy, getattr(state, "num_loss_evals", 0)


def digits_table() -> list[str]:
    x, y = classic.digits()
    rows, savings, finals = [], {mode: [] for mode in MODES[1:]}, {mode: [] for mode in MODES[1:]}
    models = {"softmax": (64, 10), "MLP": (64, 32, 10)}
    for batches, model, name in itertools.product((1, TRAINING_SIZE // BATCH), models, OPTIMISERS):
        runs = {}
        for mode in MODES:
            seeds = [train(models[model], name, batches, mode, s, x, y) for s in range(SEEDS)]
            runs[mode] = [np.array(values) for values in zip(*seeds, strict=True)]
        plain, plain_accuracy, _ = runs["plain"]
        row = [f"{model}, {name}, {'full' if batches == 1 else 'mini'}"]
        for mode in MODES[1:]:
            losses = runs[mode][0]
            # Both are timed to the first epoch at the goal; a run that misses it counts double.
            epochs = [
                [np.argmax(r) if r.any() else 2 * len(r) for r in curves <= plain[:, -1:]]
                for curves in (plain, losses)
            ]
            savings[mode].append(report.geometric_mean(np.divide(*epochs)))
            finals[mode].append(np.median(losses[:, -1]) / np.median(plain[:, -1]))
            row.append(f"{savings[mode][-1]:.1f}x, {finals[mode][-1]:.2f}")
        extra = np.mean(runs["with the loss"][2]) / ((plain.shape[1] - 1) * batches)
        accuracies = [plain_accuracy, *(runs[mode][1] for mode in MODES[1:])]
        rows.append([*row, f"{extra:.2f}", " / ".join(f"{100 * a.mean():.1f}" for a in accuracies)])
        report.progress(str(rows[-1]))
    summary = [
        f"**{report.geometric_mean(savings[mode]):.1f}x, {max(finals[mode]):.2f}**"
        for mode in savings
    ]
    rows.append(["**geometric mean, worst**", *summary, "", ""])
    saving = report.geometric_mean(savings["without the loss"])
    report.headline("training", f"the same training loss in {saving:.1f} times fewer steps")
    header = [
        "model, optimiser, batch",
        *(f"{mode}: saving, final loss" for mode in MODES[1:]),
        "extra losses per step",
        "held-out % (plain, then as before)",
    ]
    return [report.table(header, rows)]


def main() -> None:
    with jax.enable_x64(True):
        rows = [logistic_row(mode) for mode in MODES]
    logistic = report.table(["SGD at 1/L", "steps", "extra loss evaluations"], rows)
    report.progress(str(rows))
    report.publish("training", logistic, *digits_table(), peers=["optax"])


if __name__ == "__main__":
    main()
