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
