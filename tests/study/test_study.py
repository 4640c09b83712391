import errno
import json
import shutil
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import signal

import ordqr_jax as oq
from ordqr_jax._cli import study as command
from ordqr_jax._results.checks.diagnostics import mean_ess, summarise
from ordqr_jax._study import estimators, store
from ordqr_jax._study.design import Simulated
from ordqr_jax._study.reduction import _ess_and_r_hat, figures_of
from tests.study.small import CONFIG, DESIGN


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, oq.study(CONFIG, folder)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def stack(count=20):
    data = oq.simulate(DESIGN, seed=CONFIG["seed"], replication=range(count))
    return {
        "y": data.y.to_numpy(float, copy=True).reshape(count, -1),
        "x": data.x1.to_numpy(copy=True).reshape(count, -1, 1),
    }


def same(first, second):
    assert_frame_equal(first.fits(), second.fits(), check_exact=True)
    assert_frame_equal(first.table, second.table, check_exact=True)


def test_the_table_follows_from_the_parquet_rows(finished):
    folder, result = finished
    rows = pd.read_parquet(folder / "fits")
    assert len(rows) == 20 * 4 and rows.failure.isna().all()
    for name, figures in result.table.set_index("parameter").iterrows():
        own = rows[rows.parameter == name]
        error, covered = own.estimate - own.truth, (own.lower <= own.truth) & (own.truth <= own.upper)
        selected = own.lower * own.upper > 0
        each = {
            "bias": error,
            "coverage": covered,
            "width": own.upper - own.lower,
            "selected": selected,
            "ess": own.ess,
        }
        for column, values in each.items():
            assert (figures[column], figures[f"{column}_se"]) == pytest.approx((values.mean(), values.sem()))
        assert figures.rmse == pytest.approx((error**2).mean() ** 0.5)
        assert figures.rmse_se == pytest.approx((error**2).sem() / (2 * figures.rmse))
    slope = result.table.set_index("parameter").loc["x1"]
    totals = result.cells.loc[0, ["apmse", "true_positives", "false_positives"]]
    assert list(totals) == pytest.approx([slope.rmse**2, slope.selected, 0])


def test_a_replication_is_the_fit_of_its_simulated_data(finished):
    alone = oq.fit("y ~ x1", oq.simulate(DESIGN, seed=3, replication=11), progress=False).summary()
    own = finished[1].fits().query("replication == 11").set_index("parameter")
    assert np.all(abs(own.estimate - alone["mean"]) < 4 * np.sqrt(own.sd**2 / own.ess + alone["mcse"] ** 2))


def test_intervals_cover_under_the_models_own_errors(tmp_path):
    table = oq.study(CONFIG | {"replications": 600}, tmp_path).table
    assert table.n_failed.max() <= 6
    assert np.all(abs(table.coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 600))


@pytest.mark.slow
def test_the_shipped_calibration_study(tmp_path):
    table = oq.study(Path(__file__).parents[2] / "configs/studies/coverage.toml", tmp_path).table
    assert table.n_used.min() == 2000 and table.coverage.between(0.93, 0.97).all()


def test_figures_agree_with_a_single_fits_diagnostics():
    noise = np.random.default_rng(0).normal(size=(3, 2, 2000, 2))
    draws = signal.lfilter([1], [1, -0.5], noise, axis=2)
    draws[1, 0] += 1.5
    draws[2, 0, 7, 0] = np.inf
    ours, full = figures_of(draws), summarise(draws)
    for i, name in enumerate(["mean", "sd", "lower", "upper"]):
        np.testing.assert_allclose(ours[:2, :, i], full[name][:2])
    np.testing.assert_allclose(ours[0, :, 4], full["ess_bulk"][0], rtol=0.03)
    np.testing.assert_allclose(ours[:2, :, 5], full["r_hat"][:2], rtol=0.02)
    assert np.isnan(ours[2, 0, 4:]).all()


def test_extending_and_shortening(finished, tmp_path):
    short = oq.study(CONFIG | {"replications": 11}, tmp_path)
    short_table, (first, _) = short.table, sorted((tmp_path / "fits").iterdir())
    written = first.stat().st_mtime_ns
    same(oq.study(CONFIG, tmp_path), finished[1])
    assert first.stat().st_mtime_ns == written
    assert_frame_equal(oq.study(CONFIG | {"replications": 11}, tmp_path).table, short_table, check_exact=True)
    assert len(pd.read_parquet(tmp_path / "fits")) == 20 * 4


def test_the_chunk_size_changes_nothing_but_rounding(finished, tmp_path):
    assert_frame_equal(oq.study(CONFIG | {"chunk": 2}, tmp_path).fits(), finished[1].fits(), rtol=1e-6)


def test_damaged_chunks_are_fitted_again(finished, copy):
    cut, flipped, _ = sorted((copy / "fits").iterdir())
    cut.write_bytes(cut.read_bytes()[:100])
    content = bytearray(flipped.read_bytes())
    content[content.index(finished[1].fits().estimate[8 * 4].tobytes())] ^= 1
    flipped.write_bytes(content)
    (copy / "fits" / ".0123.partial").write_text("left by a kill")
    with pytest.raises(oq.InputError, match="unfinished"):
        oq.study(out=copy)
    same(oq.study(CONFIG, copy), finished[1])
    assert len(list((copy / "fits").iterdir())) == 3


def test_a_full_disk_loses_nothing(finished, tmp_path, monkeypatch):
    write = store.pq.write_table

    def until_full(table, path, **options):
        if table["replication"][0].as_py() == 0:
            return write(table, path, **options)
        path.write_bytes(b"PAR1")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(oq.InputError, match="free some space"):
        patch.setattr(store.pq, "write_table", until_full)
        oq.study(CONFIG, tmp_path)
    assert len(list((tmp_path / "fits").iterdir())) == 1
    same(oq.study(CONFIG, tmp_path), finished[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 4}, "seed was 3 and is now 4"),
        ({"design": DESIGN | {"rows": 101}}, "rows was 100 and is now 101"),
        ({"design": DESIGN | {"truth": {"x1": 0}}}, "truth.x1 was not given"),
        ({"estimator": CONFIG["estimator"] | {"prior": {"beta_cov": 1}}}, "beta_cov"),
        ({"estimator": CONFIG["estimator"] | {"prior": {"defaults": 1}}}, "defaults was 2 and is now 1"),
    ],
)
def test_a_changed_config_is_refused(copy, change, message):
    before = {path: path.read_bytes() for path in copy.rglob("*.*")}
    with pytest.raises(oq.InputError, match=message):
        oq.study(CONFIG | change | {"replications": 30}, copy)
    assert before == {path: path.read_bytes() for path in copy.rglob("*.*")}


def test_a_folder_that_is_not_ours_is_left_alone(copy):
    manifest = json.loads((copy / "manifest.json").read_text())
    for text, message in [
        (json.dumps(manifest | {"ordqr_study_format": store.FORMAT + 1}), "newer"),
        ("[]", "not a study's"),
    ]:
        (copy / "manifest.json").write_text(text)
        with pytest.raises(oq.InputError, match=message):
            oq.study(CONFIG, copy)
    (copy / "manifest.json").unlink()
    with pytest.raises(oq.InputError, match="not overwritten"):
        oq.study(CONFIG, copy)


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.6, 0.98])
@pytest.mark.parametrize("length", [4, 11, 1001])
def test_the_direct_ess_is_that_of_the_fft(correlation, length):
    noise = np.random.default_rng(0).normal(size=(20, 2, length))
    series = signal.lfilter([1], [1, -correlation], noise, axis=2).astype(np.float32)
    np.testing.assert_allclose(_ess_and_r_hat(series)[0], mean_ess(series), rtol=1e-4)


def test_a_parameter_that_never_moves_has_not_converged():
    assert np.isnan(figures_of(np.full((1, 2, 100, 1), 0.1))[..., 4:]).all()


def test_a_chunk_too_large_for_the_memory_budget_is_fitted_in_parts(finished, tmp_path, monkeypatch):
    sizes, draw = [], Simulated.draw
    monkeypatch.setattr(Simulated, "draw", lambda *given: sizes.append(len(given[2])) or draw(*given))
    sampler = CONFIG["estimator"]["sampler"] | {"memory_gb": 1.2e-4}
    result = oq.study(CONFIG | {"estimator": {"sampler": sampler}}, tmp_path)
    assert max(sizes) == 2 and len(list((tmp_path / "fits").iterdir())) == 3
    assert_frame_equal(result.fits(), finished[1].fits(), rtol=1e-6)


def test_failures_are_counted_by_reason_and_spoil_no_other(finished, tmp_path):
    data = stack()
    data["y"][1] = np.minimum(data["y"][1], 2)
    data["x"][2, 5] = np.nan
    data["x"][9] = 0.1
    data["y"][10, 0] = np.nan
    data["y"][16:] = 1
    result = oq.study(CONFIG | {"design": data | {"truth": {"x1": 6}}}, tmp_path)
    assert result.cells.failures[0] == {"collinear covariates": 1, "empty level": 5, "invalid data": 2}
    fits, good = result.fits(), result.fits().failure.isna()
    assert list(fits.replication[~good].unique()) == [1, 2, 9, 10, 16, 17, 18, 19]
    assert np.array_equal(fits.estimate[good], finished[1].fits().estimate[good])
    table = result.table.set_index("parameter")
    assert table.loc["x1", ["n_used", "n_failed"]].tolist() == [12, 8]
    assert table.bias.notna().tolist() == table.coverage.notna().tolist() == [False, True, False, False]
    data["x"][0, 0] += 1e-9
    with pytest.raises(oq.InputError, match="data was"):
        oq.study(CONFIG | {"design": data | {"truth": {"x1": 6}}}, tmp_path)


def test_unconverged_fits_keep_their_rows_and_leave_the_table(tmp_path, capsys):
    short = {"sampler": {"method": "independence", "draws": 10}}
    command.run(CONFIG | {"estimator": short}, tmp_path, as_json=False, scheduler=None)
    printed = capsys.readouterr()
    assert "0 used, 20 failed (no convergence: 20)" in printed.out and "20 of 20 fits failed" in printed.err
    result = oq.study(out=tmp_path)
    assert result.fits().estimate.notna().all() and result.table.bias.isna().all()


@pytest.mark.parametrize(("draws", "failures"), [(None, {}), (976, {"no mode": 1})])
def test_only_default_draws_are_lengthened_for_a_fit_that_is_stuck(draws, failures, tmp_path, monkeypatch):
    run = estimators.run

    def first_is_stuck(batch, sampler, *rest, **options):
        result = run(batch, sampler, *rest, **options)
        if sampler.draws < 1000:
            result.draws[0, 0] += 10
        return replace(result, found_mode=np.arange(len(result.draws)) > 0)

    monkeypatch.setattr(estimators, "run", first_is_stuck)
    estimator = {"sampler": {"method": "independence", "draws": draws}}
    result = oq.study(CONFIG | {"replications": 8, "estimator": estimator}, tmp_path)
    assert result.cells.failures[0] == failures
    assert list(result.fits().query("ess > 2500").replication.unique()) == ([] if draws else [0])


def test_a_users_generator(tmp_path):
    def generator(key, slope, noise=2):
        x_key, error_key = jax.random.split(key)
        x = jax.random.uniform(x_key, (100,))
        latent = -2 + slope * x + noise * jax.random.laplace(error_key, (100,))
        return (latent > 0).astype(int) + (latent > 2), jnp.stack([jnp.ones(100), x], axis=1)

    design = {"generator": generator, "grid": {"arguments.slope": [0, 6]}}
    table = oq.study(CONFIG | {"design": design}, tmp_path).table.query("parameter == 'x1'")
    assert np.all(abs(table.estimate - table["design.arguments.slope"]) < 4 * table.estimate_se)
    generator.__defaults__ = (2.1,)
    with pytest.raises(oq.InputError, match="data was"):
        oq.study(CONFIG | {"design": design}, tmp_path)


def test_the_baseline_is_statsmodels_on_the_same_data(tmp_path):
    formulas = pytest.importorskip("statsmodels.formula.api")
    estimator = {"model": {"kind": "continuous_quantile", "quantile": 0.4}}
    fits = (
        oq.study(CONFIG | {"replications": 3, "estimator": estimator}, tmp_path)
        .fits()
        .query("replication == 2")
    )
    direct = formulas.quantreg("y ~ x1", oq.simulate(DESIGN, seed=3, replication=2)).fit(0.4)
    np.testing.assert_allclose(
        fits[["estimate", "lower", "upper"]], np.c_[direct.params, direct.conf_int()], rtol=1e-5
    )


def test_the_command_prints_json_and_writes_a_plot(finished, copy, capsys):
    command.run(CONFIG, copy, as_json=True, scheduler=None)
    printed = json.loads(capsys.readouterr().out)
    assert (printed["replications"], printed["seed"], printed["cells"][0]["failures"]) == (20, 3, {})
    assert [row["rmse"] for row in printed["table"]] == finished[1].table.rmse.tolist()
    assert "Coverage of 95% intervals" in (copy / "plot.svg").read_text()
    drawn = finished[1].plot("x1").axes[1].containers[0].lines[0].get_xdata()
    assert list(drawn) == [finished[1].table.rmse[1]]
