import pytest

from ordqr_jax._data import load_config
from ordqr_jax._errors import InputError

CONFIG = 'formula = "y ~ größe"\n\n[model]\nquantile = 0.5\n'


@pytest.mark.parametrize(
    "content",
    [
        *(CONFIG.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(CONFIG.replace("\n", end) for end in ("\r\n", "\r")),
        CONFIG.replace(" = ", "\xa0=\xa0"),
    ],
)
def test_configs_as_editors_save_them(save, content):
    assert load_config(save(content, "fit.toml")) == {"formula": "y ~ größe", "model": {"quantile": 0.5}}


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ('data = "C:\\Users\\a.csv"', "forward slashes"),
        ("data = “a.csv”", "straight quotes"),
        ("quantile = 0,5", "as 0.5"),
    ],
)
def test_config_mistakes_name_the_line_and_the_remedy(save, line, remedy):
    with pytest.raises(InputError, match=f"line 2.*{remedy}"):
        load_config(save(f"seed = 1\n{line}\n", "fit.toml"))
