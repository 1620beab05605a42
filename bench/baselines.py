"""The paper's algorithms as a user would write them without jaxalloc.

Each takes rows (batch, k, p) and "D" or "A", starts from equal weights, stops by the paper's rule,
and returns the weights and the numbers of updates.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax import lax

STEP = 1e-4
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
POOL = ThreadPoolExecutor(CORES)


def batched_numpy(rows, criterion):
    count, k, p = rows.shape
    result, updates = np.empty((count, k)), np.empty(count, int)
    running, current, made = np.arange(count), np.full((count, k), 1 / k), 0
    while len(running):
        covariance = np.linalg.inv(rows.mT @ (current[:, :, None] * rows))
        solved = rows @ covariance
        if criterion == "D":
            factor = np.einsum("bkp,bkp->bk", solved, rows)
        else:
            factor = np.einsum("bkp,bkp->bk", solved, solved)
            factor = factor / np.einsum("bii->b", covariance)[:, None] + (p - 1)
        following, made = current * factor / p, made + 1
        stopped = np.abs(following - current).max(1) < STEP
        current = following
        if stopped.any():
            result[running[stopped]], updates[running[stopped]] = current[stopped], made
            running, rows, current = running[~stopped], rows[~stopped], current[~stopped]
    return result, updates


def jax_update(rows, weights, criterion):
    """One update of one problem."""
    p = rows.shape[1]
    root = lax.linalg.cholesky(rows.T @ (weights[:, None] * rows), symmetrize_input=False)
    solved = jax.scipy.linalg.solve_triangular(root, rows.T, lower=True)
    if criterion == "A":
        solved = jax.scipy.linalg.solve_triangular(root, solved, lower=True, trans="T")
    mass = weights * jnp.square(solved).sum(0)
    return mass / mass.sum() if criterion == "D" else (mass / mass.sum() + (p - 1) * weights) / p


@functools.partial(jax.jit, static_argnames="criterion")
def plain_vmap(rows, criterion):
    def run(one):
        def body(carry):
            _, weights, made = carry
            following = jax_update(one, weights, criterion)
            return jnp.abs(following - weights).max(), following, made + 1

        start = (jnp.asarray(1.0), jnp.full(len(one), 1 / len(one)), 0)
        return lax.while_loop(lambda carry: carry[0] >= STEP, body, start)[1:]

    return jax.vmap(run)(rows)


def numba_all_cores(rows, criterion):
    parts = POOL.map(numba_loop, np.array_split(rows, CORES), [criterion == "A"] * CORES)
    weights, updates = zip(*parts, strict=True)
    return np.concatenate(weights), np.concatenate(updates)


@numba.njit(nogil=True, fastmath=True)
def numba_loop(rows, trace):
    count, k, p = rows.shape
    result, updates = np.empty((count, k)), np.zeros(count, np.int64)
    root, solved = np.empty((p, p)), np.empty((p, k))
    columns, weights, mass = np.empty((p, k)), np.empty(k), np.empty(k)
    for problem in range(count):
        for j in range(p):
            for c in range(k):
                columns[j, c] = rows[problem, c, j]
        weights[:] = 1 / k
        moved = 1.0
        while moved >= STEP:
            for i in range(p):  # row i of the Cholesky factor, then of the forward solve
                for c in range(k):
                    mass[c] = weights[c] * columns[i, c]
                    solved[i, c] = columns[i, c]
                for j in range(i + 1):
                    entry = 0.0
                    for c in range(k):
                        entry += mass[c] * columns[j, c]
                    for earlier in range(j):
                        entry -= root[i, earlier] * root[j, earlier]
                    root[i, j] = entry * root[j, j] if j < i else 1 / np.sqrt(entry)
                for j in range(i):
                    entry = root[i, j]
                    for c in range(k):
                        solved[i, c] -= entry * solved[j, c]
                entry = root[i, i]
                for c in range(k):
                    solved[i, c] *= entry
            mass[:] = 0
            for i in range(p - 1, -1, -1):
                if trace:
                    for j in range(i + 1, p):
                        entry = root[j, i]
                        for c in range(k):
                            solved[i, c] -= entry * solved[j, c]
                entry = root[i, i] if trace else 1.0
                for c in range(k):
                    solved[i, c] *= entry
                    mass[c] += solved[i, c] ** 2
            total = 0.0
            for c in range(k):
                mass[c] *= weights[c]
                total += mass[c]
            own, kept = (1 / (total * p), (p - 1) / p) if trace else (1 / total, 0.0)
            moved = 0.0
            for c in range(k):
                following = own * mass[c] + kept * weights[c]
                moved = max(moved, abs(following - weights[c]))
                weights[c] = following
            updates[problem] += 1
        result[problem] = weights
    return result, updates


@numba.njit(fastmath=True)
def _variances(rows, weights):
    inverse = np.ascontiguousarray(np.linalg.inv((rows * weights[:, None]).T @ rows))
    return inverse, ((rows @ inverse) * rows).sum(1)


@numba.njit(fastmath=True)
def rank_one_steps(rows, tol):
    """D-optimal weights by Wolfe and Atwood's steps towards the best row or away from the worst.

    Eight of the paper's updates choose 4p rows to start from. Every 200 steps, Harman and
    Pronzato's (2007) bound discards rows that no optimum uses.
    """
    k, p = rows.shape
    shares, places = np.ones(k) / k, np.arange(k)
    for _ in range(8):
        shares *= _variances(rows, shares)[1] / p
    first = np.argsort(-shares)[: 4 * p]
    shares[:] = 0
    shares[first] = 1 / len(first)
    inverse, variances = _variances(rows, shares)
    for count in range(1, 10**9):
        best, worst = variances.argmax(), np.where(shares > 0, variances, np.inf).argmin()
        excess = variances[best] - p
        if excess <= p * tol:
            break
        if count % 200 == 0:
            least = p * (1 + excess / 2 - np.sqrt(excess * (4 + excess - 4 / p)) / 2)
            useful = (variances >= least) | (shares > 0)
            rows, places = rows[useful], places[useful]
            shares, variances = shares[useful], variances[useful]
            continue
        row = best if excess >= p - variances[worst] else worst
        own, emptying = variances[row], shares[row] / (shares[row] - 1)
        length = emptying if own <= 1 else max(emptying, (own - p) / (p * (own - 1)))
        rest, solved = 1 - length, inverse @ rows[row]
        gain = length / (rest + length * own)
        variances = (variances - gain * (rows @ solved) ** 2) / rest
        inverse = (inverse - gain * np.outer(solved, solved)) / rest
        shares *= rest
        shares[row] = shares[row] + length if length > emptying else 0
    weights = np.zeros(k)
    weights[places] = shares
    return weights


@numba.njit(fastmath=True)
def fedorov(rows, chosen, aim):
    """Make the best exchange until none helps: for D, or for tr(aim M⁻¹) unless `aim` is empty."""
    k, p = rows.shape
    for _ in range(20 * len(chosen)):
        design = rows[chosen]
        inverse = np.ascontiguousarray(np.linalg.inv(design.T @ design + 1e-6 * np.eye(p)))
        solved = rows @ inverse
        d, cross = (solved * rows).sum(1), design @ solved.T
        e, focused = d, cross
        if len(aim):
            aimed = solved @ aim / (aim * inverse).sum()
            e, focused = (aimed * solved).sum(1), aimed[chosen] @ solved.T
        best, leaving, entering = 1e-8, -1, -1
        for n, i in enumerate(chosen):
            for j in range(k):
                ratio = (1 + d[j]) * (1 - d[i]) + cross[n, j] ** 2
                gain = ratio - 1
                if len(aim) and ratio > 1e-9:
                    gain = (
                        (1 - d[i]) * e[j] + 2 * cross[n, j] * focused[n, j] - (1 + d[j]) * e[i]
                    ) / ratio
                if gain > best:
                    best, leaving, entering = gain, n, j
        if leaving < 0:
            break
        chosen[leaving] = entering
    return chosen
