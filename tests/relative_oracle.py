"""The exact posterior of a tiny relative model, by importance sampling from the prior in NumPy."""

import numpy as np
from scipy.special import ndtri

X = np.array([[0.9, 0.2], [-0.4, 1.1], [1.5, -0.7], [0.1, 0.3], [-1.2, -0.5], [0.6, 0.8], [1.9, 0.4]])
X = (X - X.mean(0)) / X.std(0)  # the scale on which the models put their priors
Y = np.array([1, 0, 3, 1, 0, 3, 3])  # level 2 is empty
LIMIT = 4.5


def log_bin_mass(lower, upper, alpha, tau):
    """Between the knots, the loss is linear and its exponential integrates exactly. Knots are on axis 0."""

    def loss(z):
        return sum((z - knot) * (level - (z < knot)) for knot, level in zip(alpha, tau, strict=True))

    points = [np.clip(point, lower, upper) for point in (lower, *np.sort(alpha, axis=0), upper)]
    heights = [np.exp(-loss(point)) for point in points]
    slopes = np.sum(tau) - len(tau) + np.arange(len(tau) + 1)
    mass = sum((heights[k] - heights[k + 1]) / slope for k, slope in enumerate(slopes))
    return np.log(np.maximum(mass, 1e-300))


def sample_beta(rng, size, exponent, shape, rate):
    """Draws from a penalty with a gamma prior on its strength."""
    strength = rng.gamma(shape, 1 / rate, (size, 1))
    return rng.choice([-1, 1], (size, 2)) * (rng.gamma(1 / exponent, 1, (size, 2)) / strength) ** (
        1 / exponent
    )


def statistics(beta, alpha, cutpoints):
    """Bounded functions of draws, which lie along the first axis."""
    values = np.arctan(np.concatenate([beta, cutpoints / 2, alpha[:, 1:], beta / cutpoints[:, -1:]], axis=1))
    return np.concatenate([values, values**2], axis=1)


def posterior(rng, beta, tau, cutpoint_sd, concentration):
    """The means of `statistics` and their errors, given draws of beta from its prior and an odd K."""
    size, tau = len(beta), np.asarray(tau)
    masses = rng.dirichlet(np.full(4, concentration), size)
    cutpoints = cutpoint_sd * ndtri(masses.cumsum(1)[:, :-1])
    # The prior on alpha's differences is flat, so they come from a wide proposal.
    noise = rng.standard_t(8, (size, len(tau) - 1))
    alpha = np.cumsum(np.column_stack([np.zeros(size), 1 + noise]), axis=1)
    alpha -= alpha.mean(1, keepdims=True)
    log_weights = 4.5 * np.log1p(noise**2 / 8).sum(1)
    return weighted_statistics(beta, alpha, cutpoints, log_weights + log_mass(beta, alpha, cutpoints, tau))


def log_mass(beta, alpha, cutpoints, tau):
    """The log likelihood of each draw, without its normalising constant."""
    edges = np.pad(cutpoints, [(0, 0), (1, 1)], constant_values=(-1e9, 1e9))
    bins = (edges[:, level : level + 2].T - centre for centre, level in zip(X @ beta.T, Y, strict=True))
    return sum(log_bin_mass(lower, upper, alpha.T, tau) for lower, upper in bins)


def weighted_statistics(beta, alpha, cutpoints, log_weights):
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    values = statistics(beta, alpha, cutpoints)
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


def assert_matches(exact, beta, alpha, cutpoints):
    """Compare independent chains, each array being (chains, draws, size), with `posterior`'s answer."""
    chains = [
        statistics(*map(np.float64, parts)).mean(0) for parts in zip(beta, alpha, cutpoints, strict=True)
    ]
    mean, error = exact
    z = (np.mean(chains, axis=0) - mean) / np.sqrt(error**2 + np.var(chains, axis=0, ddof=1) / len(chains))
    assert np.all(np.abs(z) < LIMIT), z.round(1)
