"""Published population models and choice experiments, for the tests and the benchmarks."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja

WARFARIN_HOURS = np.array([0.5, 1, 2, 6, 24, 36, 72, 120])
WARFARIN_THETA = np.array([0.15, 8, 1])  # CL, V, ka
WARFARIN_OMEGA = np.array([0.07, 0.02, 0.6])


def concentration(dose, hours, clearance, volume, absorption):
    """One compartment, with an oral dose."""
    curve = jnp.exp(-clearance / volume * hours) - jnp.exp(-absorption * hours)
    return dose * absorption * curve / (volume * absorption - clearance)


def oral(hours):
    return lambda dose, theta, eta: concentration(dose, hours, *(theta * jnp.exp(eta)))


def proportional(responses, sigma):
    return sigma * responses**2


def warfarin(hours=WARFARIN_HOURS, **changes):
    """Nyberg et al. (2015), as in PopED's tests."""
    values = {"theta": WARFARIN_THETA, "omega": WARFARIN_OMEGA, "sigma": 0.01}
    options = {"points": np.array([70.0]), "variance": proportional} | values | changes
    return ja.models.mixed(oral(hours), **options)


def subsets(count, sizes):
    """As booleans (s, count)."""
    chosen = (c for size in sizes for c in itertools.combinations(range(count), size))
    return np.array([np.isin(np.arange(count), places) for places in chosen])


def runge_kutta(slope, start, hours, steps=200):
    """As `odeint`, with a fixed number of steps from each hour to the next."""

    def step(level, interval):
        hour, width = interval
        first = slope(level, hour)
        second = slope(level + width / 2 * first, hour + width / 2)
        third = slope(level + width / 2 * second, hour + width / 2)
        fourth = slope(level + width * third, hour + width)
        return level + width / 6 * (first + 2 * second + 2 * third + fourth), level

    grid = np.append(np.linspace(hours[:-1], hours[1:], steps, endpoint=False).T, hours[-1])
    end, levels = jax.lax.scan(step, start, (grid[:-1], np.diff(grid)))
    return jnp.append(levels[::steps], end)


def tolmetin(integrate=runge_kutta):
    """PFIM's discrete vignette: 6 doses, each with 150 schedules for two responses."""
    blood = np.array([0.25, 4, 0.75, 1, 1.5, 2, 6])
    effect = np.array([2, 6, 0.25, 0.75, 1.5, 3, 8, 12])
    hours = np.append(0, np.sort(effect))

    def mean(dose, theta, eta):
        volume, clearance, loss, most, half, hill = theta * jnp.exp(eta)

        def slope(level, hour):
            hour = jnp.maximum(hour, 1e-12)  # an adjoint solver steps past 0
            rise = (concentration(dose, hour, clearance, volume, 10) / half) ** hill
            return 614 * (1 - most * rise / (1 + rise)) - loss * level

        levels = integrate(slope, 614 / loss, hours)
        in_blood = concentration(dose, blood, clearance, volume, 10)
        return jnp.append(in_blood, levels[np.searchsorted(hours, effect)])

    def variance(responses, sigma):
        return jnp.append(sigma[0] * responses[: len(blood)], jnp.full(len(effect), sigma[1])) ** 2

    fixed = [True, True]
    pairs = itertools.product(subsets(5, [2]), subsets(6, [2]))
    return ja.models.mixed(
        mean,
        points=np.array([0.2, 0.64, 2, 6.24, 11.24, 20]),
        theta=np.array([0.74, 0.28, 6.14, 0.76, 9.22, 2.77]),
        omega=np.array([0.316, 0.456, 0.947, 0.439, 0.452, 1.761]) ** 2,
        sigma=np.array([0.21, 9.6]),
        variance=variance,
        schedules=np.array([[*fixed, *first, *fixed, *second] for first, second in pairs]),
    )


def paired_comparisons():
    """idefix's example: the 351 pairs of profiles with three attributes, and 12 draws of beta."""
    dummies = np.eye(3)[:, 1:]
    profiles = np.array([np.hstack(levels) for levels in itertools.product(dummies, repeat=3)])
    pairs = profiles[np.array(list(itertools.combinations(range(27), 2)))]
    return pairs, np.array([0.8, 0.2, -0.3, -0.2, 0.7, 0.4]) + np.vstack([np.eye(6), -np.eye(6)])
