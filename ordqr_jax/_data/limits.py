"""How large an input may be. Each limit is checked before the memory it guards is allocated."""

from ordqr_jax._errors import InputError

MAX_ROWS = 20_000_000
MAX_COLUMNS = 10_000
MAX_OUTCOME_LEVELS = 100
MAX_FACTOR_LEVELS = 1_000
MAX_GROUPS = 1_000_000
MAX_GROUP_EFFECTS = 20
MAX_DESIGN_BYTES = 2 * 2**30
MAX_FILE_BYTES = 2 * 2**30
MAX_EXPRESSION_LENGTH = 5_000
# Columns that no formula uses are kept for subsamples only while they stay this small.
MAX_SPARE_COLUMNS = 500
MAX_SPARE_CELLS = 20_000_000


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"The table has more than {MAX_ROWS:,} rows, which is the limit. "
            "Use a sample, or collapse equal rows into one with a frequency weight."
        )


def check_design(rows: int, columns: int) -> None:
    remedy = "Use fewer terms, interactions or factor levels"
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The design would have {columns:,} columns; the limit is {MAX_COLUMNS:,}. {remedy}."
        )
    if (size := 8 * rows * columns) > MAX_DESIGN_BYTES:
        raise InputError(
            f"A design of {rows:,} rows and {columns:,} columns would take {size / 2**30:.1f} GiB; "
            f"the limit is {MAX_DESIGN_BYTES / 2**30:g} GiB. {remedy}, or fewer rows."
        )


def check_groups(name: str, groups: int, effects: int) -> None:
    if groups > MAX_GROUPS:
        raise InputError(
            f"{name!r} has {groups:,} groups; the limit is {MAX_GROUPS:,}. Use a sample of the groups."
        )
    if effects > MAX_GROUP_EFFECTS:
        raise InputError(
            f"Each group of {name!r} would have {effects:,} effects; the limit is {MAX_GROUP_EFFECTS}. "
            "Put fewer terms before the |."
        )


def check_file(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{name} holds more than {MAX_FILE_BYTES / 2**30:g} GiB, which is the limit for a file. "
            "Save only the columns and rows that the fit needs."
        )
