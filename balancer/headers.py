"""The names that Lagwise adds to HTTP. See docs/protocol.md."""

from typing import Final

RESERVED_NAME: Final = "_lagwise"
FEEDBACK_PATH: Final = "/_lagwise/feedback"
CONTROL_PATH: Final = "/_lagwise/control"
BACKLOG_PATH: Final = "/_lagwise/backlog"

SIZE_HEADER: Final = "Lagwise-Size"
VALUE_HEADER: Final = "Lagwise-Value"
JOB_HEADER: Final = "Lagwise-Job"  # "<dispatcher>/<ticket>"
SERVER_HEADER: Final = "Lagwise-Server"
SOJOURN_HEADER: Final = "Lagwise-Sojourn"

LARGEST_AMOUNT: Final = 1e12


def parse_amount(text: str | bytes) -> float:
    """A size or value from a header. Raises ValueError for NaN, negative and huge numbers."""
    amount = float(text)
    if not 0 <= amount <= LARGEST_AMOUNT:
        raise ValueError(amount)
    return amount
