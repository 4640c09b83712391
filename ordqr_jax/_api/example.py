"""The real data set that ships with the package."""

from importlib.resources import files

import pandas as pd


def anes96() -> pd.DataFrame:
    """944 respondents of the 1996 American National Election Studies, as shipped by statsmodels.

    The data are in the public domain. `PID` is party identification, from 0 (strong Democrat) to 6 (strong
    Republican). `selfLR`, `ClinLR` and `DoleLR` place the respondent, Clinton and Dole from 1 (extremely
    liberal) to 7 (extremely conservative). `educ` (1 to 7) and `income` (1 to 24) are ordered brackets, `age`
    is in years, `TVnews` is days a week, and `vote` is 1 for Dole and 0 for Clinton.

    >>> len(anes96())
    944
    """
    with files("ordqr_jax").joinpath("anes96.csv").open() as file:
        return pd.read_csv(file)
