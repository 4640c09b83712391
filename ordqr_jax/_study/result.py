"""A finished study, as read from its folder alone."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from ordqr_jax._errors import InputError
from ordqr_jax._study import store, text
from ordqr_jax._study.table import summarise_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEYS = ["design", "estimator", "quantile"]
# The cells that `print` and a notebook show: enough for one design at 19 quantiles.
_SHOWN_CELLS = 24


class Study:
    """`table` has a row for each parameter of each cell: a design, an estimator and a quantile.

    `cells` has a row for each cell, with its failures by reason and its totals over the slopes. In both, a
    column that ends in `_se` is a Monte Carlo error, and each grid axis has a column of its own at the end.
    """

    def __init__(self, folder: Path, manifest: store.Manifest) -> None:
        self._folder, self._manifest = folder, manifest
        tables, cells = [], []
        for number, cell in enumerate(manifest["cells"]):
            columns, figures = summarise_cell(cell, self._chunks(number))
            keys = {key: cell[key] for key in KEYS}
            tables.append(pd.DataFrame(keys | columns | cell["axes"]))
            cells.append(keys | figures | cell["axes"])
        self.table = pd.concat(tables, ignore_index=True).astype({"quantile": float})
        self.cells = pd.DataFrame(cells).astype({"quantile": float})

    def _chunks(self, cell: int) -> Iterator[pa.Table]:
        for span in store.spans(self._manifest, cell):
            if (chunk := store.read_chunk(self._folder, self._manifest, cell, span)) is None:
                raise InputError(
                    f"The study in {self._folder} is unfinished, or a file of it is damaged. "
                    "Run it again with its config, which fits only what is missing."
                )
            yield chunk

    def fits(self) -> pd.DataFrame:
        """One row for each replication and parameter, the failed ones included."""
        return pa.concat_tables(c for i in range(len(self.cells)) for c in self._chunks(i)).to_pandas()

    def plot(self, parameters: Any = None) -> "Figure":
        """Bias, RMSE, coverage, width, selection and ESS, with bars of two Monte Carlo errors.

        Args:
            parameters: A parameter's name, or a list of them. By default, up to ten with a true value.
        """
        from ordqr_jax._study.plot import plot

        return plot(self.table, parameters)

    def __repr__(self) -> str:
        return text.as_text(self.table, self.cells, shutil.get_terminal_size().columns, _SHOWN_CELLS)

    def _repr_html_(self) -> str:
        return text.as_html(self.table, self.cells, _SHOWN_CELLS)
