"""The four functions of R's bqror package, with its argument order and result names, over `fit_arrays`.

`tune`, `accutoff` and `maxlags` are accepted and have no effect: the Metropolis step is tuned during
burn-in, and the inefficiency factor is the number of draws over their effective number.
"""

from typing import Any

import numpy as np
import pandas as pd

from ordqr_jax._api.fitting import fit_arrays
from ordqr_jax._engine.settings import Sampler
from ordqr_jax._errors import InputError
from ordqr_jax._models.prior import Prior
from ordqr_jax._models.univariate.quantile import Quantile
from ordqr_jax._results.computed.effects import average_change
from ordqr_jax._results.computed.tiles import thinned
from ordqr_jax._results.fit import Fit

__all__ = ["covEffectOR1", "covEffectOR2", "quantregOR1", "quantregOR2"]


class _List(dict[str, Any]):
    """R's named list: `result$name` is `result.name` or `result["name"]`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no result {name!r}. The results are: {', '.join(self)}.")
        return self[name]


def quantregOR1(
    y: Any,
    x: Any,
    b0: Any,
    B0: Any,
    d0: Any,
    D0: Any,
    burn: int = 1125,
    mcmc: int = 4500,
    p: float = 0.5,
    tune: float = 0.1,
    accutoff: float = 0.5,
    maxlags: int = 400,
    verbose: bool = True,
    *,
    seed: int = 0,
) -> _List:
    """One Gibbs chain for the OR1 model, with priors beta ~ N(b0, B0) and delta ~ N(d0, D0).

    Args:
        y: The outcome.
        x: The design matrix, with its column of ones.
        b0, B0: The prior mean and covariance of beta.
        d0, D0: Those of delta, the logs of the gaps between cut-points.
        burn, mcmc: How many draws are discarded, and how many are kept after them.
        p: The quantile.
        tune, accutoff, maxlags: Accepted, and without effect.
        verbose: Whether to print a summary.
        seed: The same seed gives the same draws.

    Returns:
        `summary`, `postMeanbeta`, `postStdbeta`, `betadraws`, the same three for `delta`, `gammacp`,
        `acceptancerate` (in percent), `logMargLike`, `dicQuant`, `ineffactor`, and `fit`, the `Fit` itself.
        Draws are columns.

    >>> from ordqr_jax import anes96
    >>> data = anes96()[:100]
    >>> y, x = data["PID"] // 3, np.c_[np.ones(100), data["selfLR"]]
    >>> result = quantregOR1(y, x, b0=0, B0=10, d0=0, D0=0.25, verbose=False)
    >>> result.betadraws.shape
    (2, 4500)
    """
    prior = Prior(beta_mean=_plain(b0), beta_cov=_plain(B0), delta_mean=_plain(d0), delta_cov=_plain(D0))
    fit = _sample(y, x, Quantile(p), prior, burn, mcmc, seed)
    free_cutpoints = _draws(fit)["cutpoint"].mean(axis=0)
    result = _results(fit, "delta")
    result["gammacp"] = np.array([-np.inf, 0, *free_cutpoints, np.inf])
    result["acceptancerate"] = 100 * float(fit.summary()["acceptance"].iloc[0])
    return _shown(result, verbose)


def quantregOR2(
    y: Any,
    x: Any,
    b0: Any,
    B0: Any,
    n0: float = 5,
    d0: float = 8,
    gammacp2: float = 3,
    burn: int = 1125,
    mcmc: int = 4500,
    p: float = 0.5,
    accutoff: float = 0.5,
    maxlags: int = 400,
    verbose: bool = True,
    *,
    seed: int = 0,
) -> _List:
    """One Gibbs chain for the OR2 model, with cut-points 0 and `gammacp2` and sigma ~ IG(n0 / 2, d0 / 2).

    Args:
        y: An outcome with three levels.
        n0, d0: Twice the shape and twice the scale of sigma's prior.
        gammacp2: The second cut-point. The other arguments are those of `quantregOR1`.

    Returns:
        The results of `quantregOR1`, with `sigma` for `delta`, less `gammacp` and `acceptancerate`.

    >>> from ordqr_jax import anes96
    >>> data = anes96()[:100]
    >>> y, x = data["PID"] // 3, np.c_[np.ones(100), data["selfLR"]]
    >>> result = quantregOR2(y, x, b0=0, B0=10, verbose=False)
    >>> result.sigmadraws.shape
    (1, 4500)
    """
    if (n_levels := pd.Series(np.ravel(y)).nunique()) != 3:
        raise InputError(f"quantregOR2 needs exactly 3 levels, and y has {n_levels}. Use quantregOR1.")
    prior = Prior(beta_mean=_plain(b0), beta_cov=_plain(B0), sigma_shape=n0 / 2, sigma_scale=d0 / 2)
    fit = _sample(y, x, Quantile(p, fixed_cutpoints=(0, gammacp2)), prior, burn, mcmc, seed)
    return _shown(_results(fit, "sigma"), verbose)


def covEffectOR1(model: _List, y: Any, xMat1: Any, xMat2: Any, p: float, verbose: bool = True) -> _List:
    """`avgDiffProb`: the average change in each level's probability from `xMat1` to `xMat2`.

    Args:
        model: A result of `quantregOR1`.
        y: Not needed, as `model` holds the levels.
        xMat1, xMat2: The design matrix before and after the change.
        p: The quantile, which must be that of `model`.
        verbose: Whether to print the effects.

    >>> from ordqr_jax import anes96
    >>> data = anes96()[:100]
    >>> y, x = data["PID"] // 3, np.c_[np.ones(100), data["selfLR"]]
    >>> result = quantregOR1(y, x, b0=0, B0=10, d0=0, D0=0.25, verbose=False)
    >>> np.sign(covEffectOR1(result, y, x, x + [0, 1], 0.5, verbose=False).avgDiffProb[[0, -1]])
    array([-1.,  1.])
    """
    return _effect(model, Quantile(p), xMat1, xMat2, verbose)


def covEffectOR2(
    model: _List, y: Any, xMat1: Any, xMat2: Any, gammacp2: float, p: float, verbose: bool = True
) -> _List:
    """As `covEffectOR1`, for a result of `quantregOR2`.

    Args:
        gammacp2: The second cut-point, which must be that of `model`.

    >>> from ordqr_jax import anes96
    >>> data = anes96()[:100]
    >>> y, x = data["PID"] // 3, np.c_[np.ones(100), data["selfLR"]]
    >>> result = quantregOR2(y, x, b0=0, B0=10, verbose=False)
    >>> np.sign(covEffectOR2(result, y, x, x + [0, 1], 3, 0.5, verbose=False).avgDiffProb[[0, -1]])
    array([-1.,  1.])
    """
    return _effect(model, Quantile(p, fixed_cutpoints=(0, gammacp2)), xMat1, xMat2, verbose)


def _plain(values: Any) -> Any:
    """R's matrix, one-column matrix, vector or number, as `Prior` takes it."""
    return np.squeeze(values).tolist()


def _sample(y: Any, x: Any, spec: Quantile, prior: Prior, burn: int, mcmc: int, seed: int) -> Fit:
    if len(spec.quantile) > 1:
        raise InputError("p must be one quantile. For several at once, use ordqr_jax.fit_arrays.")
    sampler = Sampler(method="gibbs", chains=1, draws=mcmc, warmup=burn)
    return fit_arrays(y, x, spec, prior=prior, sampler=sampler, seed=seed)


def _draws(fit: Fit) -> dict[str, np.ndarray]:
    return fit._posterior.model.split(fit._posterior.run.draws[0, 0])


def _results(fit: Fit, second_block: str) -> _List:
    draws, blocks = _draws(fit), fit._posterior.model.blocks
    headings = {
        "mean": "Post Mean",
        "sd": "Post Std",
        "upper": "Upper Credible",
        "lower": "Lower Credible",
        "inefficiency": "Inef Factor",
    }
    table = pd.DataFrame(fit.summary()).loc[[*blocks["beta"], *blocks[second_block]], list(headings)]
    result = _List(summary=table.rename(columns=headings))
    for block in ("beta", second_block):
        result[f"postMean{block}"] = draws[block].mean(axis=0)
        result[f"postStd{block}"] = draws[block].std(axis=0, ddof=1)
        result[f"{block}draws"] = draws[block].T.copy()
    dic = fit.dic().iloc[0]
    result["logMargLike"] = float(fit.log_marginal_likelihood()["estimate"].iloc[0])
    result["dicQuant"] = _List(DIC=float(dic["dic"]), pd=float(dic["p_d"]), dev=float(dic["deviance"]))
    return _List(result, ineffactor=table["inefficiency"].to_numpy(), fit=fit)


def _shown(result: _List, verbose: bool) -> _List:
    if verbose:
        print(f"Summary of MCMC draws:\n{result.summary.round(4).to_string()}")
        if "acceptancerate" in result:
            print(f"MH acceptance rate: {result.acceptancerate:.2f}%")
        print(f"Log of Marginal Likelihood: {result.logMargLike:.2f}\nDIC: {result.dicQuant.DIC:.2f}")
    return result


def _effect(model: _List, spec: Quantile, before: Any, after: Any, verbose: bool) -> _List:
    if not isinstance(model, _List) or "fit" not in model:
        raise InputError("model must be the result of quantregOR1 or quantregOR2.")
    posterior = model.fit._posterior
    if spec != (fitted := posterior.spec):
        call = "covEffectOR1 with"
        if fitted.fixed_cutpoints:
            call = f"covEffectOR2 with gammacp2={fitted.fixed_cutpoints[1]:g} and"
        raise InputError(f"The arguments differ from those of the fit. Use {call} p={fitted.quantile[0]:g}.")
    if np.shape(before) != np.shape(after):
        raise InputError(f"xMat1 has shape {np.shape(before)} and xMat2 {np.shape(after)}. They must match.")
    (old,), (new,) = posterior.design.matrices(before), posterior.design.matrices(after)
    draws = thinned(posterior, 0, most=posterior.run.draws.shape[2])
    change = average_change(posterior.model, 0, draws, old, new, np.ones(len(old))).mean(axis=0)
    if verbose:
        print(pd.DataFrame({"Covariate Effect": change}).rename(lambda j: f"Category_{j + 1}").round(4))
    return _List(avgDiffProb=change)
