"""Tables drawn from the multivariate ordered probit, with the parameters that they were drawn from."""

from itertools import combinations

import numpy as np
import pandas as pd

VOTER_CORRELATION = np.array([[1, 0.40, 0.50], [0.40, 1, 0.79], [0.50, 0.79, 1]])


def simulate(x, coefficients, gaps, correlation, rng):
    """The formulas, the table and the true values by name. The first coefficient is the intercept."""
    names, outcomes = [f"x{j + 1}" for j in range(x.shape[1])], [f"y{k + 1}" for k in range(len(gaps))]
    table = pd.DataFrame(x, columns=names)
    errors = rng.multivariate_normal(np.zeros(len(gaps)), correlation, len(x), method="cholesky").T
    truth = {}
    for outcome, beta, own_gaps, error in zip(outcomes, coefficients, gaps, errors, strict=True):
        table[outcome] = np.searchsorted(np.cumsum([0, *own_gaps]), beta[0] + x @ beta[1:] + error)
        truth |= {f"{outcome}|{name}": value for name, value in zip(["Intercept", *names], beta, strict=True)}
        truth |= {f"{outcome}|delta[{j + 1}]": np.log(gap) for j, gap in enumerate(own_gaps)}
    for i, j in combinations(range(len(gaps)), 2):
        truth[f"rho[{outcomes[i]},{outcomes[j]}]"] = correlation[i][j]
    return [f"{outcome} ~ {' + '.join(names)}" for outcome in outcomes], table, pd.Series(truth)


def voters(rows=6050, seed=0):
    """The voter study of Jeliazkov, Graves and Kutzbach (2008): their Table 2, on made-up covariates."""
    rng = np.random.default_rng(seed)

    def dummies(*shares):
        return rng.choice(len(shares) + 1, rows, p=[*shares, 1 - sum(shares)])[:, None] == range(len(shares))

    x = np.column_stack(
        [
            dummies(0.22, 0.3),  # liberal, conservative
            dummies(0.2, 0.22, 0.38),  # income
            rng.integers(1, 4, rows),  # financial situation
            dummies(0.14, 0.18),  # under 30, over 64
            *(dummies(share) for share in (0.65, 0.35, 0.52)),  # married, children, female
            dummies(0.11, 0.07),  # black, Latino
            rng.integers(1, 6, rows),  # attends church
            dummies(0.33),  # born again
        ]
    )
    hundredths = [
        [-8, -34, 49, 6, 8, 14, 71, 1, 2, 0, -2, -21, -44, -12, 4, -1],
        [-72, -60, 68, -8, -13, -22, 48, -5, -19, 5, 4, -9, -53, -16, 10, 18],
        [-125, -70, 75, 0, -4, -18, 61, -2, -14, 5, 4, 3, -67, -8, 13, 24],
    ]
    gaps = np.exp([[0.39, 0.52], [-0.54, -0.16], [-0.53, -0.07]])
    return simulate(x.astype(float), np.array(hundredths) / 100, gaps, VOTER_CORRELATION, rng)
