import json
import math
from urllib.parse import quote

from tests.support.processes import page


def query(url, expression):
    """The numbers that Prometheus answers with; none while it starts."""
    text = page(f"{url}/api/v1/query?query={quote(expression)}")
    results = json.loads(text)["data"]["result"] if text else []
    return [value for each in results if not math.isnan(value := float(each["value"][1]))]
