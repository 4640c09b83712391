"""Small simulated panels, and their likelihood by brute force with SciPy's laws."""

import numpy as np
import pandas as pd
from scipy import stats

from ordqr_jax._api.fitting import read_design
from ordqr_jax._data import Reading
from ordqr_jax._engine.prepare import data_of, layout_of, prepare
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._models import build_model
from ordqr_jax._models.prior import Prior
from ordqr_jax._numerics.arrays import select


def simulate(sizes, sd=1.0, slope_sd=0.0, cutpoints=(-0.5, 0.7), seed=0):
    """Unbalanced groups with shuffled rows. `item` is crossed with `id`."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x, t, item = rng.normal(size=len(group)), rng.uniform(-1, 2, len(group)), rng.integers(6, size=len(group))
    intercepts, slopes = rng.normal(size=(2, len(sizes)))
    latent = 0.7 * x + sd * intercepts[group] + slope_sd * slopes[group] * t + rng.normal(size=len(group))
    return pd.DataFrame({"y": np.digitize(latent, cutpoints), "x": x, "t": t, "id": group, "item": item})


def prepared(formula, table, spec, prior=None, scale=None, weights=None):
    """The design, the model and its one problem."""
    prior = prior or Prior()
    design = read_design(formula, table, spec, prior, None, weights, Reading(), scale)
    model = build_model(spec, layout_of(design), prior)
    return (
        design,
        model,
        select(prepare(model, data_of(design), spec._quantiles, prior, Sampler()).problem, 0),
    )


def cdf_of(spec):
    if spec.kind != "quantile":
        laws = {"probit": stats.norm, "logit": stats.logistic, "cloglog": stats.gumbel_l}
        return (laws.get(spec.kind) or stats.t(spec.df)).cdf
    (p,) = spec.quantile
    return stats.laplace_asymmetric(np.sqrt(p / (1 - p)), scale=(p * (1 - p)) ** -0.5).cdf


def grid_of_effects(blocks, points):
    """Effects (nodes, effects) on a plain grid, and the log of each one's prior mass."""
    size, line = len(blocks["sd"]), np.linspace(-6, 6, points)
    standard = np.stack(np.meshgrid(*[line] * size), axis=-1).reshape(-1, size)
    correlation = np.where(np.eye(size), 1, blocks["cor"].sum())
    root = blocks["sd"][:, None] * np.linalg.cholesky(correlation)
    return standard @ root.T, stats.norm.logpdf(standard).sum(axis=1) + size * np.log(line[1] - line[0])


def below_cutpoints(design, spec, model, parameters, effects):
    """(nodes, rows, cut-points), if every group had each node's effects."""
    blocks, outcome = model.split(parameters), design.outcomes[0]
    first, *last = spec.fixed_cutpoints or [0.0]
    errors = np.array([first, *blocks["cutpoint"], *last]) - (outcome.location @ blocks["beta"])[:, None]
    errors = errors - (effects @ outcome.x[:, -effects.shape[1] :].T)[..., None]
    scale = np.exp(outcome.scale @ blocks.get("scale", np.zeros(0))) * blocks["sigma"].prod()
    return cdf_of(spec)(errors / scale[:, None])


def log_terms(design, spec, model, parameters, points):
    """The grid's effects, and the log of each node's part of each group's likelihood."""
    effects, log_masses = grid_of_effects(model.split(parameters), points)
    levels = np.diff(below_cutpoints(design, spec, model, parameters, effects), prepend=0, append=1)
    codes, group = design.outcomes[0].codes, design.groups[0].codes
    rows = np.log(np.maximum(levels[:, np.arange(len(codes)), codes], 1e-300)) * design.weights
    return effects, rows @ np.eye(group.max() + 1)[group] + log_masses[:, None]
