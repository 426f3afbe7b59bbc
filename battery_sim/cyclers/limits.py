"""How much a reader accepts. Each limit is far above what a lab brings and keeps memory bounded."""

from battery_sim.core.errors import InputError

FILE_BYTES = 16 * 2**30
UNPACKED_BYTES = 2 * 2**30  # Workbooks and MATLAB files, which are held in memory whole.
ROWS = 50_000_000
COLUMNS = 4_096
CELLS = 60_000_000  # Of one worksheet, empty cells included.
LINE_BYTES = 2**20
HEADER_LINES = 5_000
NESTING = 16
RECORDS = 100_000  # Arrays in a MATLAB file.
FILES = 20_000


def check(count: float, limit: int, what: str, source: str) -> None:
    """Refuse a file that holds more of something than the limit allows."""
    if count > limit:
        raise InputError(
            f"{source}: more than the limit of {limit:,} {what}. Split the file, or export a part "
            "of it."
        )
