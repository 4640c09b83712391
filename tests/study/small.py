"""One small study, whose shapes the tests share so that it compiles once."""

DESIGN = {"rows": 100, "covariates": "uniform", "intercept": -2, "coefficients": [6], "cutpoints": [0, 2]}
CONFIG = {
    "replications": 20,
    "seed": 3,
    "chunk": 8,
    "design": DESIGN,
    "estimator": {"sampler": {"method": "independence", "draws": 464}},
}
TOML = """
replications = 20
seed = 3
chunk = 8
estimator.sampler = { method = "independence", draws = 464 }
design = { rows = 100, covariates = "uniform", intercept = -2, coefficients = [6], cutpoints = [0, 2] }
"""

# The config of the folder `format_1_unstarted`: many kinds of model, and quantiles as np.arange leaves them.
UNTIDY = 0.30000000000000004
EVERY_KIND = {
    "replications": 2,
    "design": DESIGN | {"coefficients": [6, 0], "grid": {"error.quantile": [UNTIDY]}},
    "estimator": [
        {"model": {"quantile": [0.1, UNTIDY]}, "prior": {"beta_cov": 10}},
        {"model": {"fixed_cutpoints": [0, 2]}, "grid": {"model.quantile": [UNTIDY]}},
        {"model": {"kind": "probit"}, "sampler": {"method": "gibbs"}},
        {"model": {"kind": "borps"}},
        {"model": {"kind": "composite", "n_quantiles": 3}, "prior": {"penalty": "lasso"}},
        {"model": {"kind": "continuous_quantile"}, "truth": "latent"},
    ],
}
