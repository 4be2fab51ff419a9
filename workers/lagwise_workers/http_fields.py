"""The header fields that both kinds of worker read and write."""

from aiohttp import web

from lagwise_balancer.protocol import headers

LOAD_REQUEST_HEADER = "endpoint-load-metrics-format"


def load_report(jobs: int) -> dict[str, str]:
    """The queue length as an ORCA header."""
    return {"endpoint-load-metrics": f"TEXT named_metrics.num_requests_running={jobs}"}


def is_dispatched(request: web.BaseRequest) -> bool:
    return "X-Forwarded-For" in request.headers or headers.JOB_PARAMETER in request.query
