import json
import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import ordqr_jax as oq
from ordqr_jax._results.stored import storage
from tests.results.stored import format_1, format_2
from tests.results.survey import QUANTILES, survey


@pytest.fixture(scope="module")
def original(sweep, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    sweep.save(path)
    return path


@pytest.fixture
def saved(original, tmp_path):
    return shutil.copyfile(original, tmp_path / "fit.nc")


def rewrite_record(path, change):
    """Edit the record as another release might have written it, with a checksum to match."""
    record, draws, arrays = storage._read(path)
    change(record)
    text = json.dumps(record).encode()
    checksum = storage._checksum(text, {block: draws[block] for block in record["parameters"]}, arrays)
    with h5py.File(path, "r+") as file:
        del file["ordqr/record"]
        file["ordqr/record"] = np.frombuffer(text, np.uint8)
        file["ordqr"].attrs["sha256"] = checksum


def test_a_loaded_fit_gives_exactly_the_same(sweep, saved):
    loaded, new = oq.load(saved), survey(20, seed=1)
    assert repr(loaded) == repr(sweep)
    for method in ("summary", "effects", "dic", "log_marginal_likelihood"):
        assert getattr(loaded, method)().equals(getattr(sweep, method)())
    assert loaded.predict(new).equals(sweep.predict(new))
    assert loaded.effects(where="town == 1", prior=True).equals(sweep.effects(where="town == 1", prior=True))


def test_the_file_holds_the_datatree(sweep, saved):
    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        xr.testing.assert_equal(tree["posterior"].to_dataset(), sweep.to_datatree()["posterior"].to_dataset())
        means = tree["posterior"]["beta"].mean(["chain", "draw"])
        for quantile in QUANTILES:
            found = means.sel(quantile_level=quantile).to_series()
            np.testing.assert_allclose(found, sweep.summary().loc[quantile].loc[found.index, "mean"])


def test_arviz_summarises_the_datatree(sweep):
    import arviz_stats

    found = arviz_stats.summary(sweep.to_datatree(), round_to="none")
    np.testing.assert_allclose(np.sort(found["mean"]), np.sort(sweep.summary()["mean"]))


def test_a_file_of_format_1_opens():
    expected = json.loads(format_1.FILE.with_suffix(".json").read_text())
    found = format_1.figures(oq.load(format_1.FILE))
    # This fails if a default prior changes: old files must then keep the prior that they were fitted with.
    np.testing.assert_allclose(found.pop("evidence"), expected.pop("evidence"), atol=0.01)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8)


def test_a_file_of_format_2_opens():
    expected, fit = json.loads(format_2.FILE.with_suffix(".json").read_text()), oq.load(format_2.FILE)
    found = format_1.figures(fit)
    np.testing.assert_allclose(found.pop("evidence"), expected.pop("evidence"), atol=0.05)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8)
    assert fit.predict(draws=1).loc[0.4].index.equals(format_2.table().dropna().index)
    assert fit._posterior.run.divergences.tolist() == format_2.DIVERGENCES


def test_a_parameter_that_the_file_lacks_is_derived_if_it_can_be(sweep, saved):
    rewrite_record(saved, lambda record: record["parameters"].pop("cutpoint"))
    np.testing.assert_allclose(oq.load(saved).summary()["mean"], sweep.summary()["mean"], rtol=1e-12)
    rewrite_record(saved, lambda record: record["parameters"].pop("delta"))
    with pytest.raises(oq.InputError, match="no draws of 'delta"):
        oq.load(saved)


def test_a_formula_in_a_file_is_checked(saved, tmp_path):
    marker = tmp_path / "ran"
    formula = f"rating ~ I(open({str(marker)!r}, 'w').write('x'))"
    rewrite_record(saved, lambda record: record["design"].update(formulas=[formula]))
    with pytest.raises(oq.InputError, match="not allowed"):
        oq.load(saved)
    assert not marker.exists()


def test_newer_files(saved):
    rewrite_record(saved, lambda record: record["model"].update(kind="future"))
    with pytest.raises(oq.InputError, match="upgrade"):
        oq.load(saved)
    with h5py.File(saved, "r+") as file:
        file["ordqr"].attrs["format"] = storage.FORMAT + 1
    with pytest.raises(oq.InputError, match="newer ordqr-jax"):
        oq.load(saved)


def test_damaged_and_foreign_files(sweep, saved):
    whole = saved.read_bytes()
    middle = len(whole) // 2
    foreign = bytes(sweep.to_datatree().to_netcdf(engine="h5netcdf"))
    for content, message in [
        (whole[:middle], "damaged"),
        (whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :], "checksum"),
        (b"", "not a saved fit"),
        (b"y,x\n1,2\n", "not a saved fit"),
        (foreign, "not a saved fit"),
    ]:
        saved.write_bytes(content)
        with pytest.raises(oq.InputError, match=message):
            oq.load(saved)
    with pytest.raises(oq.InputError, match="no file"):
        oq.load(saved.with_name("other.nc"))


def test_loading_never_reads_the_heap_of_strings(saved):
    # HDF5 can hang there on a damaged file. Without its signature, reading it is an error instead.
    whole = saved.read_bytes()
    assert b"GCOL" in whole
    saved.write_bytes(whole.replace(b"GCOL", b"????"))
    assert len(oq.load(saved).summary())


def test_a_failed_save_leaves_the_earlier_file(sweep, saved, monkeypatch):
    def disk_full(_):
        raise OSError("No space left on device")

    saved.write_bytes(b"earlier")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        sweep.save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [b"earlier"]
    with pytest.raises(oq.InputError, match="folder does not exist"):
        sweep.save(saved.parent / "absent" / "fit.nc")
