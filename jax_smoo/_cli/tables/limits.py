"""How much input the command takes on."""

import dataclasses

MAX_BYTES = 256 * 2**20
MAX_COLUMNS = 2_000
MAX_CELLS = 30_000_000
MAX_TARGETS = 20
MAX_LABELS = 100
MAX_FEATURES = 1_000
MAX_ENTRIES = 60_000_000
MIN_TRAINING_ROWS = 3


class TooLargeError(ValueError):
    """Ends the command even where an unreadable member of an archive would be passed over."""


@dataclasses.dataclass
class Room:
    """What is left of the limits, which hold for all files together."""

    bytes: int = MAX_BYTES
    cells: int = MAX_CELLS

    def check_bytes(self, name: str, count: int) -> None:
        if count > self.bytes:
            raise TooLargeError(
                f"{name} takes the tables past the limit of {MAX_BYTES // 2**20} MiB, unpacked; "
                f"pass a sample of the rows, or use smoo.problems.reduced_rank from Python."
            )

    def take_bytes(self, name: str, count: int) -> None:
        self.check_bytes(name, count)
        self.bytes -= count

    def check_cells(self, name: str, rows: int, columns: int) -> None:
        if columns > MAX_COLUMNS or rows * columns > self.cells:
            size = f"{rows:,} rows of {columns:,} columns" if rows else f"{columns:,} columns"
            raise TooLargeError(
                f"{name}, with {size}, is past the limit of {MAX_COLUMNS:,} columns and "
                f"{MAX_CELLS:,} cells in all; pass fewer rows or columns."
            )

    def take_cells(self, name: str, rows: int, columns: int) -> None:
        self.check_cells(name, rows, columns)
        self.cells -= rows * columns


def check_width(numeric: int) -> None:
    """Refuses a table with too many columns of numbers, before any of them is parsed.

    The margin is for the targets, and for IDs and the like.
    """
    if numeric > MAX_FEATURES + 2 * MAX_TARGETS:
        raise TooLargeError(
            f"{numeric:,} columns of numbers are past the limit of {MAX_FEATURES:,} features; "
            f"choose fewer with --features."
        )


def check_design(rows: int, features: int) -> None:
    if features > MAX_FEATURES or features * rows > MAX_ENTRIES:
        raise TooLargeError(
            f"{features:,} or more features for {rows:,} rows are past the limit of "
            f"{MAX_FEATURES:,} features and {MAX_ENTRIES:,} entries; choose fewer columns with "
            f"--features."
        )
