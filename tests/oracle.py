"""Plain NumPy and CVXPY versions of what jaxalloc computes. They share no code with it."""

import itertools

import numpy as np


def as_matrices(candidates):
    """A_l (k, p, p) from rows (k, p) or from matrices."""
    candidates = np.asarray(candidates, float)
    return np.einsum("li,lj->lij", candidates, candidates) if candidates.ndim == 2 else candidates


def paper(candidates, criterion, tol=1e-4, stop="step", init=None, max_iter=10**6):
    """The paper's algorithm, line by line. Returns the weights and the number of updates."""
    A = as_matrices(candidates)
    k, p, _ = A.shape
    w = np.full(k, 1 / k) if init is None else np.asarray(init) / np.sum(init)
    for h in range(max_iter):
        inverse = np.linalg.inv(np.tensordot(w, A, 1))
        if criterion == "D":
            g = np.tensordot(A, inverse, 2) / p
            new = w * g
        else:
            g = np.tensordot(A, inverse @ inverse, 2) / np.trace(inverse)
            new = w / p * (g + (p - 1))
        if stop == "efficiency" and 1 / g.max() >= 1 - tol:
            return w, h
        w, step = new, np.abs(new - w).max()
        if stop == "step" and step < tol:
            return w, h + 1
    return w, max_iter


def target(A, name, argument=None):
    """K, such that the criterion is the trace or the determinant of K' M⁻ K."""
    p = A.shape[-1]
    if name in ("I", "Linear"):
        spectrum, vectors = np.linalg.eigh(A.mean(0) if name == "I" else argument)
        return vectors * np.sqrt(spectrum.clip(0))
    if name == "Contrast":
        return np.asarray(argument, float)[:, None]
    return np.eye(p)[:, list(argument)] if name == "Subset" else np.eye(p)


def value(candidates, w, name, argument=None, prior=0):
    """The criterion at M = prior + Σ w A; the worst value if M cannot estimate it."""
    A = as_matrices(candidates)
    M, K = prior + np.tensordot(np.asarray(w, float), A, 1), target(A, name, argument)
    H = np.linalg.pinv(M, 1e-13, hermitian=True) @ K
    estimable = np.allclose(M @ H, K, atol=1e-6)
    if name in ("D", "Subset"):
        return -np.linalg.slogdet(K.T @ H)[1] if estimable else -np.inf
    return np.trace(K.T @ H) if estimable else np.inf


def most(g, lower, upper):
    """max g·v over lower <= v <= upper with Σ v = 1."""
    v = np.broadcast_to(lower, g.shape).astype(float)
    upper, spare = np.broadcast_to(upper, g.shape), 1 - v.sum()
    for index in np.argsort(-g):
        poured = min(upper[index] - v[index], spare)
        v[index], spare = v[index] + poured, spare - poured
        if spare <= 0:
            break
    return g @ v


def bound(candidates, w, name, argument=None, prior=0, lower=0, upper=1):
    """The equivalence theorem's bound, for a design with nonsingular information."""
    A = as_matrices(candidates)
    K = target(A, name, argument)
    H = np.linalg.solve(prior + np.tensordot(np.asarray(w, float), A, 1), K)
    if name in ("D", "Subset"):
        N = H @ np.linalg.inv(K.T @ H) @ H.T / K.shape[1]
    else:
        N = H @ H.T / np.trace(K.T @ H)
    return 1 / (np.sum(N * prior) + most(np.tensordot(A, N, 2), lower, upper))


def convex_optimum(
    candidates, name, argument=None, prior=0, lower=0, upper=1, more=lambda w: [], total=1
):
    """The optimal value, by CVXPY. `more` gives further constraints on the weights."""
    import cvxpy as cp

    A = as_matrices(candidates)
    k, p, _ = A.shape
    w = cp.Variable(k)
    K = np.asarray(argument).T if name in ("Determinant", "Largest") else target(A, name, argument)
    M = prior + cp.reshape(A.reshape(k, -1).T @ w, (p, p), order="C")
    rules = [w >= lower, w <= upper, *more(w), *([] if total is None else [cp.sum(w) == total])]
    if name in ("D", "Subset", "Determinant"):
        C = cp.Variable((K.shape[1],) * 2, PSD=True)
        problem = cp.Problem(cp.Maximize(cp.log_det(C)), [*rules, M - K @ C @ K.T >> 0])
    elif name == "E":
        problem = cp.Problem(cp.Maximize(cp.lambda_min(M)), rules)
    elif name == "Largest":
        problem = cp.Problem(cp.Minimize(cp.maximum(*(cp.matrix_frac(c, M) for c in K.T))), rules)
    else:
        problem = cp.Problem(cp.Minimize(cp.matrix_frac(K, M)), rules)
    return problem.solve(solver="CLARABEL")


def score(candidates, w, name, argument=None, prior=0):
    """The logarithm of any criterion, in the form that doubles when M doubles."""
    A = as_matrices(candidates)
    if name == "E":
        return np.log(np.linalg.eigvalsh(prior + np.tensordot(np.asarray(w, float), A, 1))[0])
    if name == "Largest":
        return min(score(A, w, "Contrast", row, prior) for row in argument)
    if name in ("D", "Subset"):
        return value(A, w, name, argument, prior) / target(A, name, argument).shape[1]
    return -np.log(value(A, w, name, argument, prior))


def convex_score(candidates, w, name, argument=None, prior=0):
    """That score for a CVXPY variable w: a concave expression, and the rules that define it."""
    import cvxpy as cp

    A = as_matrices(candidates)
    k, p, _ = A.shape
    M = prior + cp.reshape(A.reshape(k, -1).T @ w, (p, p), order="C")
    if name in ("D", "Subset"):
        K = target(A, name, argument)
        C = cp.Variable((K.shape[1],) * 2, PSD=True)
        return cp.log_det(C) / K.shape[1], [M - K @ C @ K.T >> 0]
    level = cp.Variable()
    if name == "E":
        return cp.log(level), [M - level * np.eye(p) >> 0]
    rules = []
    for K in np.asarray(argument)[..., None] if name == "Largest" else [target(A, name, argument)]:
        U = cp.Variable((K.shape[1],) * 2, symmetric=True)  # at least level² K'M⁻K
        rules += [cp.bmat([[M, level * K], [level * K.T, U]]) >> 0, cp.trace(U) <= level]
    return cp.log(level), rules


def grid(levels, factors):
    return np.array(list(itertools.product(levels, repeat=factors)), float)


def quadratic(points):
    """Rows of the full second-order model."""
    terms = np.column_stack([np.ones(len(points)), points])
    pairs = itertools.combinations_with_replacement(range(terms.shape[1]), 2)
    return np.column_stack([terms[:, i] * terms[:, j] for i, j in pairs])
