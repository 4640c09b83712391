from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ordqr_jax as oq
from ordqr_jax._data import load_config
from ordqr_jax._study.config import plan
from tests.study.small import CONFIG, DESIGN

BASE = DESIGN | {"coefficients": [6, 0], "cutpoints": [1, 3, 5]}
Z75 = stats.norm.ppf(0.75)


def truth(error, model, **estimator):
    config = {
        "replications": 1,
        "design": BASE | {"error": error},
        "estimator": {"model": model, **estimator},
    }
    (cell,) = plan(config).cells
    return {
        name: value for name, value in zip(cell.fitter.names, cell.truth, strict=True) if not np.isnan(value)
    }


def test_the_models_own_errors_determine_every_parameter():
    expected = {
        "Intercept": -1.5,
        "x1": 3,
        "x2": 0,
        "delta[1]": 0,
        "delta[2]": 0,
        "cutpoint[2]": 1,
        "cutpoint[3]": 2,
    }
    assert truth({"quantile": 0.25, "scale": 2}, {}) == pytest.approx(expected)
    assert truth({"law": "laplace", "scale": 4}, {}) == pytest.approx(expected)
    assert truth({"law": "normal", "scale": 2}, oq.Probit()) == pytest.approx(expected)
    shifted = truth({"law": "normal", "scale": 2, "quantile": 0.75}, oq.Probit())
    assert shifted == pytest.approx(expected | {"Intercept": -1.5 - Z75})


@pytest.mark.parametrize(
    ("error", "model", "shift"),
    [
        ("normal", oq.Quantile(0.75), Z75),
        ({"quantile": 0.5}, oq.Quantile(0.75), 2 * np.log(2)),
        ({"law": "student_t", "df": 3}, oq.Probit(), 0),
    ],
)
def test_other_errors_determine_only_what_is_free_of_scale(error, model, shift):
    expected = {"x2": 0, "scale_free[Intercept]": (shift - 3) / 4, "scale_free[x1]": 1.5, "scale_free[x2]": 0}
    assert truth(error, model) == pytest.approx(expected)


def test_wrong_fixed_cutpoints_leave_the_scale_free_slopes_alone():
    found = truth("normal", oq.Quantile(0.5, fixed_cutpoints=(2, 10)), scale_free=True)
    assert [found["x1"], found["scale_free[x1]"]] == pytest.approx([6, 1.5])
    assert found["scale_free[Intercept]"] == pytest.approx((2 + 2 * (-2 - 1)) / 8)


def test_heteroscedasticity_moves_the_slopes_with_the_quantile():
    error = {"law": "normal", "scale": 2, "heteroscedasticity": [0, 0.5]}
    fixed = truth(error, oq.Quantile(0.75, fixed_cutpoints=(1, 5)))
    assert [fixed[name] for name in ("Intercept", "x1", "x2")] == pytest.approx([2 * Z75 - 2, 6, Z75])
    assert "sigma" not in fixed
    assert truth(error, oq.Borps(0.75))["ratio[x2]"] == pytest.approx(Z75 / (5 + 2 - 2 * Z75))
    assert "x1" not in truth({"heteroscedasticity": [1, 0]}, {})


def test_a_model_without_a_quantile_has_no_location_under_skewed_errors():
    assert truth("normal", oq.Composite(3))["ratio[x1]"] == pytest.approx(6 / 7)
    skewed = truth({"quantile": 0.2}, oq.Composite(3))
    assert "ratio[x1]" not in skewed and skewed["span_ratio[x1]"] == 1.5


@pytest.mark.parametrize(
    "dependence", [{"groups": {"size": 5}}, {"survey": {"clusters": 10, "selection": 2}}]
)
def test_an_unadjusted_fit_is_held_to_the_values_of_the_design(dependence):
    (plain,), (cell,) = (plan(CONFIG | {"design": DESIGN | more}).cells for more in ({}, dependence))
    assert list(cell.truth) == list(plain.truth) == pytest.approx([-2, 6, np.log(2), 2])


def test_quantiles_from_arange_read_as_they_were_meant():
    error = {"law": "normal", "heteroscedasticity": [0, 1]}
    design = BASE | {"error": error, "grid": {"error.quantile": np.arange(0.1, 0.35, 0.1)}}
    cell = plan(CONFIG | {"design": design, "estimator": {"model": {"fixed_cutpoints": [1, 5]}}}).cells[-1]
    assert (cell.design.name, cell.design.axes) == ("quantile=0.3", {"error.quantile": 0.3})
    assert cell.truth[cell.fitter.names.index("x2")] == 0


def test_several_outcomes():
    design = BASE | {"coefficients": [[6, 0], [1, 2]], "error": {"law": "normal", "correlation": 0.4}}
    (cell,) = plan(
        {"replications": 1, "design": design, "estimator": {"model": oq.MultivariateProbit()}}
    ).cells
    values = dict(zip(cell.fitter.names, cell.truth, strict=True))
    assert [values[name] for name in ("y1|Intercept", "y2|x2", "rho[y1,y2]")] == pytest.approx([-3, 2, 0.4])
    assert cell.slopes == ("y1|x1", "y1|x2", "y2|x1", "y2|x2")


def test_the_baseline_has_no_true_value_until_one_is_stated():
    baseline = {"kind": "continuous_quantile"}
    assert truth("normal", baseline) == {}
    assert truth("normal", baseline, truth="latent") == {"x1": 6, "x2": 0}
    assert truth("normal", baseline, truth={"x1": 2}) == {"x1": 2}


def test_grids_multiply_and_a_missing_quantile_follows_the_error():
    design = {k: v for k, v in DESIGN.items() if k != "rows"}
    design["grid"] = {"rows": [50, 60], "error": {"quantile": [0.2, 0.7]}}
    estimators = [
        {"name": "a"},
        {"name": "b", "model": oq.Quantile([0.5, 0.9]), "grid": {"prior.beta_cov": [1, 2]}},
    ]
    cells = plan(CONFIG | {"design": design, "estimator": estimators}).cells
    assert len(cells) == 4 * 5
    assert [(c.source.rows, c.quantile) for c in cells[::5]] == [(50, 0.2), (50, 0.7), (60, 0.2), (60, 0.7)]
    assert [(c.fitter.prior.beta_cov, c.quantile) for c in cells[1:5]] == [
        (1, 0.5),
        (1, 0.9),
        (2, 0.5),
        (2, 0.9),
    ]
    assert (cells[4].design.name, cells[4].estimator.name) == ("rows=50, quantile=0.2", "b, beta_cov=2")


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("configs/studies/*.toml")), ids=lambda p: p.stem
)
def test_every_shipped_cell_has_true_slopes(path):
    for cell in plan(load_config(path)).cells:
        assert cell.slopes and np.isfinite(cell.truth[np.isin(cell.fitter.names, cell.slopes)]).all()


STACK = {"y": np.arange(40).reshape(2, 20) % 2, "x": np.arange(20.0)[:, None]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"replication": 3}, "Did you mean 'replications'"),
        ({"replications": None}, "'replications' is needed"),
        ({"replications": 0}, "from 1 to 2"),
        ({"design": 3}, "must be a table"),
        ({"design": DESIGN | {"cutpoints": [2, 0]}}, "increase"),
        ({"design": DESIGN | {"rows": 10**12}}, "from 2 to 134,217,728"),
        ({"design": DESIGN | {"rows": 80_000_000}}, "from 2 to 20,833,333 rows, or raise sampler.memory_gb"),
        (
            {
                "design": DESIGN | {"rows": 80_000_000},
                "estimator": {"model": {"kind": "continuous_quantile"}},
            },
            "from 2 to 20,833,333 rows",
        ),
        ({"design": DESIGN | {"error": {"quantile": 2}}}, "above 0 and below 1"),
        ({"design": DESIGN | {"error": "chi_squared"}}, "df"),
        ({"design": DESIGN | {"groups": {"size": 7}}}, "whole groups of 7"),
        ({"design": DESIGN | {"groups": {"size": 5, "sd": {"X1": 1}}}}, "Did you mean 'x1'"),
        ({"design": DESIGN | {"groups": {"size": 5, "sd": -1}}}, "none below 0"),
        ({"design": DESIGN | {"groups": {"size": 5}, "survey": {"clusters": 21}}}, "from 2 to 20"),
        ({"design": DESIGN | {"survey": {"shared_errors": 0.2}}}, "Set design.survey.clusters"),
        ({"design": DESIGN | {"survey": {"selection": 11}}}, "from -10 to 10"),
        ({"design": DESIGN | {"covariates": ["uniform"] * 2}}, "implies 1 covariate"),
        ({"design": DESIGN | {"covariates": {"low": 1}}}, "normal covariate has no 'low'"),
        ({"design": DESIGN | {"error": "student_t"}}, "df"),
        ({"design": DESIGN | {"error": "cauchy"}}, "'laplace'"),
        ({"design": DESIGN | {"error": {"correlation": 0.5}}}, "at least two"),
        ({"design": BASE | {"covariate_correlation": 1}}, "positive definite"),
        ({"design": DESIGN | {"error": {"heteroscedasticity": [-2]}}}, "can be negative"),
        (
            {"design": DESIGN | {"covariates": "normal", "error": {"heteroscedasticity": [0.1]}}},
            "can be negative",
        ),
        ({"design": DESIGN | {"grid": {"rows": [5]}}}, "both alone and in the grid"),
        ({"design": DESIGN | {"grid": {"error.scale": 2}}}, "Give a list"),
        ({"design": DESIGN | {"grid": {"error.scale": [2, 2]}}}, "Two designs"),
        ({"design": DESIGN | {"truth": {"X1": 1}}}, "Did you mean 'x1'"),
        ({"design": STACK}, "stack has 2 data sets"),
        ({"design": STACK | {"rows": 3}}, "no setting 'rows'"),
        ({"design": STACK | {"x": np.ones((2, 5, 1))}}, "shape"),
        ({"design": STACK | {"y": [[1, 2], [1]]}}, "same shape"),
        ({"design": {"generator": "module.function"}}, "must be a function"),
        ({"estimator": {"sampler": {"method": "slice"}}}, "no sampler 'slice'"),
        ({"estimator": {"sampler": {"draws": 10**9}}}, "memory_gb"),
        ({"estimator": {"prior": {"beta_cov": [1, 2, 3]}}}, "prior.beta_cov"),
        ({"estimator": {"model": {"kind": "continuous_quantile"}, "prior": {"beta_cov": 1}}}, "no prior"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(change, message, tmp_path):
    with pytest.raises(oq.InputError, match=message):
        oq.study(CONFIG | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()
