"""What `ordqr fit` and `ordqr run` do."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ordqr_jax._api.config import Config
from ordqr_jax._api.fitting import read_design, sample
from ordqr_jax._cli.cache import enable as enable_cache
from ordqr_jax._cli.printing import fits_as_text, printable
from ordqr_jax._results.record import fit_records
from ordqr_jax._results.summary import all_warnings

INTERRUPTED = 130


def fit(
    table: dict[str, Any],
    folder: Path,
    *,
    as_json: bool,
    timings: bool,
    out: Path | None,
    overwrite: bool,
    cache: bool,
) -> None:
    """Run a config whose paths are relative to `folder`."""
    config = Config(**table)
    path = folder / Path(config.data).expanduser()
    design = read_design(
        config.formula, path, config.model, config.prior, config.levels, config.weights, config.reading
    )
    if cache:
        enable_cache()
    posterior = sample(design, config.model, config.prior, config.sampler, config.seed, progress=True)
    result: dict[str, Any] = {"fits": fit_records(posterior, config.evidence)}
    if timings:
        result["seconds"] = asdict(posterior.run.timings)
    print(json.dumps(result, indent=1) if as_json else fits_as_text(result["fits"]))
    if timings and not as_json:
        print("\nSeconds: {compile:.2f} compiling, {sample:.3f} sampling".format(**result["seconds"]))
    for text in all_warnings(posterior):
        print(f"Warning: {printable(text)}", file=sys.stderr)
    if posterior.run.interrupted:
        sys.exit(INTERRUPTED)
