"""The table that the tests of results share, and its model's probabilities written out with SciPy."""

import jax
import numpy as np
import pandas as pd
from scipy import stats

import ordqr_jax as oq
from ordqr_jax._api.fitting import read_design
from ordqr_jax._engine.result import Run
from ordqr_jax._numerics.arrays import select
from ordqr_jax._results.posterior import Posterior

FORMULA = "rating ~ year + sqrt(`pay/yr`) * band"
# In neither alphabetical order nor safe to put in a spreadsheet, a page or a plot.
LEVELS = ["=poor", "<b>fair</b>", "$5_^ - $9", "best"]
BANDS = ["$0 - $9", "@high"]
# Out of order, as a user may ask for them.
QUANTILES = [0.6, 0.4]


def survey(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    year, pay, high = rng.integers(2000, 2021, rows), rng.uniform(1e6, 9e6, rows), rng.random(rows) < 0.5
    latent = 0.1 * (year - 2010) + pay / 4e6 + high + rng.normal(size=rows) * (1 + high)
    columns = {
        "rating": np.array(LEVELS)[np.digitize(latent, [0.5, 1.5, 3])],
        "year": year,
        "pay/yr": pay,
        "band": np.array(BANDS)[high.astype(int)],
        "n": rng.integers(1, 4, rows),
        "town": rng.integers(0, 2, rows),
    }
    return pd.DataFrame(columns)


def exact_probabilities(fit, quantile, table, at_means=False):
    """(draws, rows, levels), from the draws as the user sees them."""
    draws = fit.to_datatree()["posterior"].to_dataset().sel(quantile_level=quantile)
    beta, delta = (draws[name].to_numpy().reshape(-1, draws[name].shape[-1]) for name in ("beta", "delta"))
    if at_means:
        beta, delta = beta.mean(axis=0, keepdims=True), delta.mean(axis=0, keepdims=True)
    root, high = np.sqrt(table["pay/yr"]), table["band"] == BANDS[1]
    x = np.column_stack([np.ones(len(table)), table["year"], root, high, root * high]).astype(float)
    cutpoints = np.cumsum(np.pad(np.exp(delta), [(0, 0), (1, 0)]), axis=1)
    error = stats.laplace_asymmetric(
        np.sqrt(quantile / (1 - quantile)), scale=(quantile - quantile**2) ** -0.5
    )
    return np.diff(error.cdf(cutpoints[:, None] - (beta @ x.T)[..., None]), prepend=0, append=1)


def unsampled(formula, data, spec, prior=None, weights=None, levels=None):
    """A fit whose draws are scattered round the sampler's start, for tests that need no real posterior."""
    prior = prior or oq.Prior()
    design = read_design(formula, data, spec, prior, levels, weights, oq.Reading())
    count = len(spec._quantiles)
    run = Run(np.empty(0), np.ones(count), ("independence",) * count, np.ones(count, bool))
    posterior = Posterior(design, spec, prior, oq.Sampler(), 0, run)
    model = posterior.model

    @jax.jit
    def scatter(problem, keys):
        start = model.start(problem)
        moved = jax.vmap(lambda key: start + 0.02 * jax.random.normal(key, start.shape))(keys)
        return jax.vmap(model.report, (None, 0, 0))(problem, moved, keys)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 130)
        draws = [scatter(select(posterior.batch.problem, level), keys) for level in range(count)]
    run.draws = np.array(draws).reshape(count, 2, 65, -1)
    return oq.Fit(posterior)
