"""Random families of maps whose solutions are known without iterating.

A family draws a problem of `n` unknowns at a time `t`. The same generator at other times gives
related problems with the same conserved totals, for warm starts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Rng = np.random.Generator


class Problem(NamedTuple):
    """One layout for all families, so that they can share a compiled solver."""

    matrices: Any  # (3, n, n)
    vectors: Any  # (3, n)
    number: Any
    start: Any
    solution: Any
    lower: Any  # a limit that plain iteration does not need
    scales: Any  # of the entries that must each be right to 1%; inf for the others


class Family(NamedTuple):
    draw: Callable[[Rng, int, float], Problem]
    step: Callable[[Any, Problem, Any], Any]  # of x, the problem, and `numpy` or `jax.numpy`


def problem(
    matrices: Any, vectors: Any, start: Any, solution: Any, number: float = 0, lower: Any = None
) -> Problem:
    n = len(start)
    if lower is None:  # a map that expands no distances stays above this
        lower = solution.min() - 1.5 * np.linalg.norm(start - solution)
    matrices = np.array([*matrices, *np.zeros((3 - len(matrices), n, n))])
    vectors = np.array([*vectors, *np.zeros((3 - len(vectors), n))])
    return Problem(matrices, vectors, number, start, solution, lower, np.full(n, np.inf))


def near_one(rng: Rng, digits: float = 4) -> float:
    return 1 - 10 ** -rng.uniform(0.7, digits)


def moving(rng: Rng, n: int, t: float) -> np.ndarray:
    return rng.normal(size=n) + 0.1 * t * rng.normal(size=n)


def orthogonal(rng: Rng, n: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def walk(n: int, chances: dict[int, Any]) -> np.ndarray:
    """The transitions along a row of states, from the chance of each jump. Else it stays."""
    matrix, states = np.zeros((n, n)), np.arange(n)
    for jump, chance in chances.items():
        matrix[states, np.clip(states + jump, 0, n - 1)] += chance
    return matrix + np.diag(1 - matrix.sum(1))


def sparse_transitions(rng: Rng, n: int, links: int) -> np.ndarray:
    matrix = np.zeros((n, n))
    np.add.at(matrix, (np.arange(n)[:, None], rng.integers(n, size=(n, links))), 1 / links)
    return matrix


def draw_decisions(rng: Rng, n: int, t: float) -> Problem:
    """Three actions, with rewards set so that the chosen values are the optimal ones."""
    discount, links = near_one(rng), rng.choice([1, 2, 3, 10])
    moves = discount * np.array([sparse_transitions(rng, n, links) for _ in range(3)])
    values = moving(rng, n, t) * 10 ** rng.uniform(0, 1) + rng.normal() / (1 - discount)
    regrets = rng.exponential(size=(3, n))
    return problem(moves, values - moves @ values - regrets + regrets.min(0), np.zeros(n), values)


def decide(v: Any, p: Problem, xp: Any) -> Any:
    return (p.vectors + p.matrices @ v).max(0)


def draw_shortest_paths(rng: Rng, n: int, t: float) -> Problem:
    """No discount: each action moves at random along a row, and the first state is the goal."""
    chances = rng.dirichlet([3, 2, 3], size=(3, n)) * rng.uniform(0.2, 1)
    moves = np.array([walk(n, {-2: each[:, 0], -1: each[:, 1], 1: each[:, 2]}) for each in chances])
    moves[:, 0] = 0
    values = -np.cumsum(rng.exponential(size=n)) * np.exp(0.1 * moving(rng, n, t))
    regrets = rng.exponential(size=(3, n))
    return problem(moves, values - moves @ values - regrets + regrets.min(0), np.zeros(n), values)


def draw_replacement(rng: Rng, n: int, t: float) -> Problem:
    """Keep an ageing machine or replace it, with logit shocks. Solved by Newton's method."""
    discount, chances = near_one(rng), rng.dirichlet([4, 6, 1])
    ages = walk(n, {1: chances[1], 2: chances[2]})
    moves = discount * np.array([ages, np.tile(ages[0], (n, 1))])
    upkeep = 10 ** rng.uniform(-1, 0.5) * (1 + 0.1 * t) * np.arange(n) / n
    rewards, values = np.array([-upkeep, np.full(n, -rng.uniform(2, 12))]), np.zeros(n)
    for _ in range(30):
        best = np.logaddexp(*(options := rewards + moves @ values))
        slope = np.einsum("as,ast->st", np.exp(options - best), moves)
        values = values + np.linalg.solve(np.eye(n) - slope, best - values)
    return problem(moves, rewards, np.zeros(n), values)


def keep_or_replace(v: Any, p: Problem, xp: Any) -> Any:
    return xp.logaddexp(*(p.vectors[:2] + p.matrices[:2] @ v))


def draw_job_search(rng: Rng, n: int, t: float) -> Problem:
    """Accept a persistent wage offer, which may end, or wait. Solved by policy iteration."""
    discount, spread, loss = near_one(rng), rng.uniform(0.03, 0.3), 10 ** rng.uniform(-3, -1)
    grid = np.linspace(-1, 1, n)
    offers = np.exp(-(((grid - rng.uniform(0.5, 0.98) * grid[:, None]) / spread) ** 2) / 2)
    offers /= offers.sum(1, keepdims=True)
    moves = discount * np.array([offers, (1 - loss) * np.eye(n) + loss * offers, offers])
    benefit = np.full(n, rng.uniform(0.5, 1.5) + 0.05 * t)
    rewards, values = np.array([benefit, np.exp(grid), benefit]), np.zeros(n)
    for _ in range(n):
        chosen = (rewards + moves @ values).argmax(0), np.arange(n)
        values = np.linalg.solve(np.eye(n) - moves[chosen], rewards[chosen])
    return problem(moves, rewards, np.zeros(n), values)


def distribution(rng: Rng, n: int) -> np.ndarray:
    return [np.full(n, 1 / n), rng.dirichlet(np.ones(n)), np.eye(n)[rng.integers(n)]][
        rng.integers(3)
    ]


def draw_markov(rng: Rng, n: int, t: float) -> Problem:
    """A birth and death chain, whose stationary distribution follows from detailed balance."""
    down = rng.uniform(0.03, 0.4) * np.exp(rng.choice([0, 0.2]) * rng.uniform(-1, 1, n))
    up = down.mean() * rng.uniform(0.2, 1) * np.exp(0.03 * t)
    weights = np.cumprod(np.r_[1, up / down[1:]])
    moves = walk(n, {-1: down, 1: up})
    return problem([moves.T], [], distribution(rng, n), weights / weights.sum(), lower=0)


def draw_absorbing(rng: Rng, n: int, t: float) -> Problem:
    """A chain that ends in one of its first two states. It has a line of fixed points."""
    pace = rng.uniform(0.02, 0.4)
    moves = pace * sparse_transitions(rng, n, 2) + walk(n, {-1: pace * rng.uniform(0.1, 1)})
    moves -= pace * np.eye(n)
    moves[:2] = np.eye(n)[:2]
    start = distribution(rng, n)
    ends = start[:2] + start[2:] @ np.linalg.solve(np.eye(n - 2) - moves[2:, 2:], moves[2:, :2])
    return problem([moves.T], [], start, np.r_[ends, np.zeros(n - 2)], lower=0)


def transport(x: Any, p: Problem, xp: Any) -> Any:
    return p.matrices[0] @ x


def draw_reactions(rng: Rng, n: int, t: float) -> Problem:
    """Euler steps of `A + B <-> C` by mass action, built up from two conserved kinds of atom."""
    first, second, product = np.zeros((3, n, n))
    for k in range(2, n):
        first[k, rng.integers(k)] = second[k, rng.integers(2)] = product[k, k] = 1
    change = product - first - second
    centre, pace = 10 ** rng.uniform(-1.5, 0, n), 10 ** rng.uniform(-1, 0, n)
    centre[:2] = n * rng.uniform(0.2, 1, 2)

    def with_the_same_atoms(extent: float) -> np.ndarray:
        move = change.T @ (rng.normal(size=n) * centre)
        return centre + extent * move / abs(move / centre).max()

    start, solution = with_the_same_atoms(0.999), with_the_same_atoms(0.1 * t)
    flux = pace * np.where(change != 0, solution, np.inf).min(1, initial=1)
    stiffness = np.linalg.eigvals(change.T * flux @ change / solution).real.max()
    flux *= rng.uniform(0.3, 0.9) / stiffness
    return problem([first, second, product], [flux], start, solution, lower=0)


def react(x: Any, p: Problem, xp: Any) -> Any:
    first, second, product = p.matrices @ (x / p.solution)
    change = p.matrices[2] - p.matrices[0] - p.matrices[1]
    return x + (p.vectors[0] * (first * second - product)) @ change


def draw_deconvolution(rng: Rng, n: int, t: float) -> Problem:
    """Richardson-Lucy steps. Some entries are zero at the maximum, and which ones changes."""
    places = np.linspace(0, n - 1, 3 * n)[:, None] - np.arange(n)
    blur = np.exp(-((places / rng.uniform(0.4, 1.2)) ** 2) / 2) + 0.01 * rng.random((3 * n, n))
    level = rng.normal(0.5, 1, n) + 0.3 * t * rng.normal(size=n)
    level[rng.integers(n)] = 1
    solution = np.where(level > 0, level + 0.1, 0) / n
    # The gradient vanishes on the support, and points into the limit elsewhere.
    ratios, slack = rng.uniform(0.7, 1.3, 3 * n), 10 ** rng.uniform(-2, -0.5, n)
    scales = np.where(level > 0, 1, 1 - slack) / (ratios @ blur)
    blur *= scales
    data = ratios * (blur @ solution)
    return problem(blur.reshape(3, n, n), data.reshape(3, n), np.full(n, 1 / n), solution, lower=0)


def deconvolve(x: Any, p: Problem, xp: Any) -> Any:
    blur = p.matrices.reshape(-1, len(x))
    return x * ((p.vectors.ravel() / (blur @ x)) @ blur)


def draw_competition(rng: Rng, n: int, t: float) -> Problem:
    """Competing species, with a positive definite interaction. Some die out."""
    niches = rng.random((n, n)) * (rng.random((n, n)) < 3 / n)
    matrix = niches @ niches.T + 10 ** rng.uniform(-1.5, 0) * np.eye(n)
    level = rng.normal(0.5, 1, n) + 0.3 * t * rng.normal(size=n)
    level[rng.integers(n)] = 1
    solution, start = np.where(level > 0, level + 0.2, 0), 10 ** rng.uniform(-4, 0, n)
    matrix *= rng.uniform(0.2, 1) / (matrix @ np.maximum(solution, 1)).max()
    growth = matrix @ solution - (level <= 0) * 10 ** rng.uniform(-2, -1, n)
    return problem([matrix], [growth], start, solution, lower=0)


def compete(x: Any, p: Problem, xp: Any) -> Any:
    return x * xp.exp(p.vectors[0] - p.matrices[0] @ x)


def draw_saturating(rng: Rng, n: int, t: float) -> Problem:
    """Gradient steps on a Huber loss, from far out on its linear part."""
    matrix = rng.normal(size=(3 * n, n)) * np.geomspace(1, rng.uniform(0.1, 1), n)
    matrix /= np.linalg.norm(matrix, 2)
    start, solution, knee = 10 * rng.normal(size=n), 10 * moving(rng, n, t), rng.uniform(-2, 0)
    return problem(matrix.reshape(3, n, n), [], start, solution, 10**knee)


def saturate(x: Any, p: Problem, xp: Any) -> Any:
    matrix = p.matrices.reshape(-1, len(x))
    return x - xp.clip(matrix @ (x - p.solution), -p.number, p.number) @ matrix


def draw_rectified(rng: Rng, n: int, t: float) -> Problem:
    """A recurrent layer of rectifiers, which contracts in the 2-norm or in the maximum norm."""
    axes, rate = orthogonal(rng, n), near_one(rng)
    choices = axes * rng.random(n) ** 0.1 @ axes.T, sparse_transitions(rng, n, 2)
    solution = moving(rng, n, t) + rng.uniform(0, 3)
    start = rng.choice([0, 1, 100]) * rng.normal(size=n)
    return problem([rate * choices[rng.integers(2)]], [], start, solution)


def rectify(x: Any, p: Problem, xp: Any) -> Any:
    return p.solution + p.matrices[0] @ (xp.maximum(x, 0) - xp.maximum(p.solution, 0))


def curvature(rng: Rng, n: int, digits: float) -> np.ndarray:
    axes = orthogonal(rng, n)
    return axes * np.geomspace(1 - near_one(rng, digits), 1, n) @ axes.T


def draw_projected(rng: Rng, n: int, t: float) -> Problem:
    """Projected gradient steps for a quadratic on the positive orthant."""
    level = moving(rng, n, t) + 1
    level[rng.integers(n)] = 1
    slopes = np.maximum(-level, 0) * 10 ** rng.uniform(-3, 0)
    start = rng.choice([0, 1, 30]) * rng.random(n)
    return problem([curvature(rng, n, 4)], [slopes], start, np.maximum(level, 0), lower=0)


def project(x: Any, p: Problem, xp: Any) -> Any:
    return xp.maximum(x - p.matrices[0] @ (x - p.solution) - p.vectors[0], 0)


def draw_lasso(rng: Rng, n: int, t: float) -> Problem:
    """Soft thresholding after a gradient step."""
    level, penalty = moving(rng, n, t), 10 ** rng.uniform(-3, -1)
    level[rng.integers(n)] = 2
    subgradient = np.clip(level / 0.7, -1, 1)
    start, solution = rng.choice([0, 10]) * rng.normal(size=n), level - 0.7 * subgradient
    return problem([curvature(rng, n, 4)], [penalty * subgradient], start, solution, penalty)


def threshold(x: Any, p: Problem, xp: Any) -> Any:
    aim = x - p.matrices[0] @ (x - p.solution) + p.vectors[0]
    return aim - xp.clip(aim, -p.number, p.number)


def draw_non_normal(rng: Rng, n: int, t: float) -> Problem:
    """A triangular matrix, whose powers may grow a thousandfold before they fall."""
    rate = near_one(rng, 2)
    diagonal = rate * (1 - rng.choice([0, 0.05, 0.5]) * rng.random(n))
    coupling = (1 - rate) * 10 ** (rng.uniform(-1, 3) / (n - 1))
    axes = [np.eye(n), orthogonal(rng, n)][rng.integers(2)]
    matrix = axes @ (np.diag(diagonal) + coupling * np.eye(n, k=1)) @ axes.T
    return problem([matrix], [], np.zeros(n), moving(rng, n, t), lower=-1e5)


def draw_rotating(rng: Rng, n: int, t: float) -> Problem:
    """Slow spirals, with angles from narrow to a full circle, and a slope that falls far out."""
    rates = 1 - (1 - near_one(rng, 3)) ** rng.uniform(rng.random(), 1, n // 2)
    turns = rates * np.exp(1j * np.pi * 10 ** rng.uniform(-2, 0) * rng.random(n // 2))
    blocks = np.kron(np.diag(turns.real), np.eye(2))
    blocks += np.kron(np.diag(turns.imag), [[0, -1], [1, 0]])
    axes, start = orthogonal(rng, n), rng.choice([0, 10]) * rng.normal(size=n)
    return problem([axes @ blocks @ axes.T], [], start, moving(rng, n, t), rng.choice([0, 0.1]))


def contract(x: Any, p: Problem, xp: Any) -> Any:
    error = x - p.solution
    return p.solution + p.matrices[0] @ (error + p.number * (xp.tanh(error) - error))


def draw_flat(rng: Rng, n: int, t: float) -> Problem:
    """Gradient steps on a loss with a plane of minima. They reach the nearest to the start."""
    rank = rng.integers(1, n)
    rows = orthogonal(rng, n)[:rank]
    matrix = np.zeros((n, n))
    matrix[:rank] = orthogonal(rng, rank) * np.geomspace(1, rng.uniform(0.03, 0.5), rank) @ rows
    start = rng.choice([0, 1]) * rng.normal(size=n)
    solution = start + (3 * moving(rng, n, t) - start) @ rows.T @ rows
    return problem([matrix], [], start, solution, rng.choice([1e-3, 1]))


def descend(x: Any, p: Problem, xp: Any) -> Any:
    return x - xp.tanh(p.number * (p.matrices[0] @ (x - p.solution))) @ p.matrices[0] / p.number


def draw_one_slow_mode(rng: Rng, n: int, t: float) -> Problem:
    """All other modes are fast, and the slow one starts so near that its residual hides."""
    gaps = np.r_[10 ** -rng.uniform(2, 4), rng.uniform(0.1, 0.9, n - 1)]
    axes = [np.eye(n), orthogonal(rng, n)][rng.integers(2)]
    slow = axes[:, 0] / abs(axes[:, 0]).max()
    solution = rng.uniform(1, 2, n) + t * 10 ** -rng.uniform(1, 6) * slow
    away = axes[:, 1:] @ rng.normal(size=n - 1) + 10 ** -rng.uniform(0.5, 6) * slow
    return problem([axes * gaps @ axes.T], [], solution + away, solution)


def draw_small_entries(rng: Rng, n: int, t: float) -> Problem:
    """Two slow entries are up to 1e8 times smaller than the others, and so are their starts."""
    sizes, gaps = rng.choice([-1, 1], n) * rng.uniform(1, 2, n), rng.uniform(0.1, 0.7, n)
    sizes[:2] *= 10 ** -rng.uniform(2.5, 8, 2)
    gaps[:2] = 10 ** -rng.uniform(1, 2.5, 2)
    solution = sizes * np.exp(0.1 * moving(rng, n, t))
    drawn = problem([np.diag(gaps)], [], sizes * rng.choice([0.5, 2], n), solution)
    return drawn._replace(scales=np.r_[2 * abs(solution[:2]), drawn.scales[2:]])


def relax(x: Any, p: Problem, xp: Any) -> Any:
    return x + p.matrices[0] @ (p.solution - x)


def draw_waiting(rng: Rng, n: int, t: float) -> Problem:
    """A decision process in which one may also wait, so that no value ever falls."""
    discount, links = near_one(rng, 3), rng.choice([1, 2, 3, 10])
    moves = discount * np.array([sparse_transitions(rng, n, links) for _ in range(3)])
    values = (rng.random(n) + rng.random() / (1 - discount)) * (1 + 0.1 * t)
    regrets = rng.exponential(size=(3, n))
    return problem(moves, values - moves @ values - regrets + regrets.min(0), np.zeros(n), values)


def decide_or_wait(v: Any, p: Problem, xp: Any) -> Any:
    return xp.maximum(v, decide(v, p, xp))


def draw_angles(rng: Rng, n: int, t: float) -> Problem:
    """Each turns towards its target by the shorter way, which may lead across the cut."""
    targets = 2.9 * np.sin(rng.uniform(-np.pi, np.pi, n) + 0.1 * t)
    paces = 10 ** rng.uniform(-2, -0.5) * rng.uniform(0.5, 1, n)
    return problem([], [paces], rng.uniform(-3, 3, n), targets, lower=-4)


def turn(x: Any, p: Problem, xp: Any) -> Any:
    turned = x + p.vectors[0] * xp.sin(p.solution - x)
    return turned - 2 * np.pi * xp.round(turned / (2 * np.pi))


FAMILIES = {
    "decision processes": Family(draw_decisions, decide),
    "machine replacement": Family(draw_replacement, keep_or_replace),
    "job search": Family(draw_job_search, decide),
    "Markov chains": Family(draw_markov, transport),
    "absorbing chains": Family(draw_absorbing, transport),
    "reactions": Family(draw_reactions, react),
    "deconvolution": Family(draw_deconvolution, deconvolve),
    "saturating": Family(draw_saturating, saturate),
    "rectified layers": Family(draw_rectified, rectify),
    "projected gradients": Family(draw_projected, project),
    "non-normal": Family(draw_non_normal, contract),
    "rotating": Family(draw_rotating, contract),
    "flat minima": Family(draw_flat, descend),
    "one slow mode": Family(draw_one_slow_mode, relax),
    "small entries": Family(draw_small_entries, relax),
    "waiting": Family(draw_waiting, decide_or_wait),
    "angles": Family(draw_angles, turn),
}
# The defaults were not tuned on these.
HELD_OUT = {
    "shortest paths": Family(draw_shortest_paths, decide),
    "competing species": Family(draw_competition, compete),
    "lasso": Family(draw_lasso, threshold),
}
