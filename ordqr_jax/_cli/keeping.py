"""Making sure that a finished fit is not lost, whatever fails after the sampling."""

import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ordqr_jax._results.posterior import Posterior
from ordqr_jax._results.stored import folder as results_folder


class Steps:
    """Runs what follows sampling, so that a step that fails takes none of the others with it."""

    def __init__(self) -> None:
        self.failures: list[BaseException] = []

    def attempt(self, step: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """The step's result, or None. After Ctrl-C, no further step starts."""
        if any(isinstance(failure, KeyboardInterrupt) for failure in self.failures):
            return None
        try:
            return step(*arguments, **options)
        except (Exception, KeyboardInterrupt) as failure:
            self.failures.append(failure)
            return None


def rescue(posterior: Posterior) -> Path | None:
    """Save the fit in a new private folder, on the first of the usual disks that has room."""
    for parent in (None, Path.cwd, Path.home):
        folder = None
        with suppress(OSError, RuntimeError):
            folder = Path(tempfile.mkdtemp(prefix="ordqr-fit-", dir=parent and parent()))
            return results_folder.save_fit(folder, posterior, overwrite=False)
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
    return None


def what_was_kept(folder: Path | None, asked: Path | None, printed: bool) -> str:
    if folder is None:
        return "The fit could not be saved anywhere" + (", but its results were printed." if printed else ".")
    files = ", ".join(results_folder.files_in(folder))
    if folder == asked:
        return f"The fit is saved, but a later step failed. {folder} holds {files}."
    reason = f"Nothing could be saved in {asked}" if asked else "The results could not be printed"
    return f"{reason}, so the fit is saved in {folder} instead, which holds {files}. Move it somewhere safe."
