"""How much memory a study's data sets need, so that the work is cut to fit or refused before it starts."""

from ordqr_jax._errors import InputError

# Drawing, screening and whitening a data set hold about this many copies of it at their peak.
_COPIES = 8


def bytes_of_rows(rows: int, variables: int) -> int:
    return 8 * _COPIES * rows * variables


def check_rows(rows: int, variables: int, memory_gb: float, remedy: str = "") -> None:
    most = int(memory_gb * 1e9 / bytes_of_rows(1, variables))
    if rows > most:
        needed = bytes_of_rows(rows, variables) / 1e9
        raise InputError(
            f"Fitting one data set of {rows:,} rows needs about {needed:,.1f} GB, "
            f"and the budget is {memory_gb:g} GB. Give from 2 to {most:,} rows{remedy}."
        )
