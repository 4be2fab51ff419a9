"""The names that Lagwise adds to HTTP. See docs/reference/protocol.md."""

import re
from typing import Final

RESERVED_NAME: Final = "_lagwise"
FEEDBACK_PATH: Final = "/_lagwise/feedback"
CONTROL_PATH: Final = "/_lagwise/control"
BACKLOG_PATH: Final = "/_lagwise/backlog"
EVENTS_PATH: Final = "/_lagwise/events"
HEALTH_PATH: Final = "/_lagwise/health"
RESULT_PATH: Final = "/_lagwise/jobs/"  # followed by the job's key

SIZE_HEADER: Final = "Lagwise-Size"
VALUE_HEADER: Final = "Lagwise-Value"
JOB_HEADER: Final = "Lagwise-Job"  # "<dispatcher>/<ticket>"
JOB_PARAMETER: Final = "lagwise-job"  # the same, in the query of a redirect
SERVER_HEADER: Final = "Lagwise-Server"
SERVER_NAME: Final = r"[A-Za-z0-9\[][A-Za-z0-9_.:%\[\]-]{0,99}"  # safe in a header and a CSV cell
SOJOURN_HEADER: Final = "Lagwise-Sojourn"

MAX_AMOUNT: Final = 1e12

# What the load driver and a modelled server of a language model agree on.
DEFAULT_MODEL: Final = "lagwise"
TOKEN_BYTES: Final = 4
SOJOURN_FIELD: Final = "lagwise_sojourn"  # in `usage`, since a stream sends its headers too early


def parse_amount(text: str | bytes, limit: float = MAX_AMOUNT) -> float:
    """A size or value from a header. Raises ValueError for NaN, negative and huge numbers."""
    amount = float(text)
    if not 0 <= amount <= limit or "_" in str(text):  # float() alone takes 1_0 for 10
        raise ValueError(amount)
    return amount


def is_header_name(name: str) -> bool:
    return re.fullmatch(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+", name) is not None
