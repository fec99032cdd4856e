"""Independent solutions, in NumPy and mpmath, that share no code with the package."""

import functools
import itertools

import mpmath
import numpy as np
import scipy.optimize


def krylov(n, m, rho, seed, low=0.0):
    """Residuals of a diagonal linear map with its spectrum in [low, rho]."""
    rng = np.random.default_rng(seed)
    spectrum = np.linspace(low, rho, n)
    return rng.standard_normal(n)[:, None] * spectrum[:, None] ** np.arange(m)


def exact_norm(R, c):
    with mpmath.workdps(80):
        return mpmath.norm(mpmath.matrix(R.tolist()) * mpmath.matrix(c.tolist()))


def exact_optimum(R, C, guess):
    """The least |R c| at 120 digits, for R of full column rank.

    The answer is accepted on the optimality conditions alone, so `guess` only saves time.
    """
    with mpmath.workdps(120):
        gram = mpmath.matrix(R.tolist()).T * mpmath.matrix(R.tolist())
        gram = np.array(gram.tolist(), dtype=object)
        m = len(gram)
        c = _exact_face(gram, [list(range(m))], [1])
        if sum(abs(c)) <= C:
            return mpmath.sqrt(c @ gram @ c)
        masses = [(mpmath.mpf(C) + 1) / 2, (1 - mpmath.mpf(C)) / 2]
        signs = np.sign(guess).astype(int)
        if C > 1 and signs.min() >= 0:
            signs[np.argmin(guess)] = -1
        c = np.array([masses[int(s < 0)] / int(sum(signs == s)) if s else 0 for s in signs], object)
        for _ in range(2000):
            groups = [list(np.flatnonzero(signs == s)) for s in (1, -1) if s in signs]
            target = _exact_face(gram, groups, masses)
            wrong = [i for i in range(m) if signs[i] * target[i] < 0]
            if wrong:
                length, i = min((c[i] / (c[i] - target[i]), i) for i in wrong)
                c, signs[i] = c + length * (target - c), 0
                continue
            c, slopes = target, gram @ target
            value = c @ slopes
            if value - masses[0] * min(slopes) - masses[1] * max(slopes) < 1e-60:
                return mpmath.sqrt(value)
            i, j = np.argmin(slopes), np.argmax(slopes)
            if signs[i] == 0:
                signs[i] = 1
            elif signs[j] == 0:
                signs[j] = -1
            else:  # the bound is slack on this face: move the smallest weight to the other side
                signs[min(np.flatnonzero(signs), key=lambda i: abs(c[i]))] *= -1
                c = np.array([masses[int(s < 0)] / int(sum(signs == s)) if s else 0 for s in signs])
    raise AssertionError("the oracle did not reach the optimality conditions")


def _exact_face(gram, groups, masses):
    support = [i for group in groups for i in group]
    sums = np.array([[int(i in group) for i in support] for group in groups], dtype=object)
    corner = np.zeros((len(groups), len(groups)), dtype=object)
    system = np.block([[gram[np.ix_(support, support)], sums.T], [sums, corner]])
    right = [0] * len(support) + masses[: len(groups)]
    solution = mpmath.lu_solve(mpmath.matrix(system.tolist()), mpmath.matrix(right))
    c = np.zeros(len(gram), dtype=object)
    c[support] = list(solution)[: len(support)]
    return c


def weights_by_enumeration(R, C):
    """Try every face of the feasible set; for small m, of any rank."""
    m = R.shape[1]
    best, best_norm = None, np.inf
    for signs, tight in itertools.product(itertools.product((-1, 0, 1), repeat=m), (False, True)):
        support = np.flatnonzero(signs)
        if not len(support) or (tight and np.isinf(C)) or (not tight and min(signs) < 0):
            continue
        rows = np.array([np.ones(m), signs])[: 1 + tight, support]
        start = np.linalg.lstsq(rows, [1, C][: 1 + tight])[0]
        moves = np.linalg.svd(rows)[2][np.linalg.matrix_rank(rows) :].T
        c = np.zeros(m)
        c[support] = (
            start - moves @ np.linalg.lstsq(R[:, support] @ moves, R[:, support] @ start)[0]
        )
        is_feasible = abs(c.sum() - 1) < 1e-9 and np.abs(c).sum() <= C * (1 + 1e-12)
        if is_feasible and np.linalg.norm(R @ c) < best_norm:
            best, best_norm = c, np.linalg.norm(R @ c)
    return best


@functools.cache
def rate_by_linear_programme(C, rho, k):
    """The constrained Chebyshev problem on 20,001 points, by HiGHS, adding points as they bind."""
    values = np.polynomial.chebyshev.chebvander(np.cos(np.linspace(0, np.pi, 20_001)), k)
    chosen = np.arange(0, len(values), 200)
    for _ in range(4):
        series, rate = _best_on_points(values[chosen], C, rho, k)
        heights = np.abs(values @ series)
        peaks = 1 + np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:]))
        around = (peaks[:, None] + np.array([-60, -15, -4, 0, 4, 15, 60])).clip(0, len(values) - 1)
        chosen = np.union1d(chosen, around)
    assert heights.max() - rate < 1e-7
    return rate


def _best_on_points(values, C, rho, k):
    points = len(values)
    monomials = np.zeros((k + 1, k + 1))
    for j in range(k + 1):
        series = np.polynomial.Chebyshev.basis(j, [0, rho])
        monomials[: j + 1, j] = series.convert(kind=np.polynomial.Polynomial).coef
    # Unknowns: the Chebyshev series, the monomials' negative parts over C, and the maximum.
    zero, one = np.zeros((points, k + 1)), np.ones((points, 1))
    rows = np.block(
        [
            [values, zero, -one],
            [-values, zero, -one],
            [-monomials / C, -np.eye(k + 1), np.zeros((k + 1, 1))],
            [np.zeros(k + 1), np.ones(k + 1), 0],
        ]
    )
    result = scipy.optimize.linprog(
        np.eye(2 * k + 3)[-1],
        A_ub=rows,
        b_ub=np.append(np.zeros(len(rows) - 1), (C - 1) / 2 / C),
        A_eq=[np.append(monomials.sum(0), np.zeros(k + 2))],
        b_eq=[1],
        bounds=[(None, None)] * (k + 1) + [(0, None)] * (k + 2),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert result.success, result.message
    return result.x[: k + 1], result.fun
