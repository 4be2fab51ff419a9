"""A worker's HTTP interface. A request to any path that is not reserved is a job."""

from aiohttp import web
from pydantic import Field, ValidationError

from lagwise_balancer.common.errors import suggest
from lagwise_balancer.common.monitoring import LoopLag, MetricsPage
from lagwise_balancer.common.network import Address
from lagwise_balancer.model.distributions import Exponential
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.protocol import headers
from lagwise_balancer.protocol.jsonbody import json_object
from lagwise_balancer.protocol.tokens import check_access
from lagwise_balancer.scenario.fields import NonNegative, StrictTable, explain
from lagwise_balancer.scenario.servers import MAX_INITIAL_JOBS, Events
from lagwise_workers.async_jobs import AcceptedJob, AsyncJobStore
from lagwise_workers.http_fields import LOAD_REQUEST_HEADER, is_dispatched, load_report
from lagwise_workers.link import LinkHandler, parse_job_header
from lagwise_workers.metrics import metrics
from lagwise_workers.server import ServerSettings, WorkerServer

DOWN = "this server is down"


class BacklogRequest(StrictTable):
    sizes: list[NonNegative] = Field(max_length=MAX_INITIAL_JOBS)


class EventsRequest(StrictTable):
    events: Events


class WorkerApp:
    def __init__(self, server: WorkerServer, lag: LoopLag, rng: Rng, token: str | None) -> None:
        self._token = token
        self._async_jobs = AsyncJobStore()
        self._server = server
        self._metrics = MetricsPage(lambda: metrics(server), lag)
        self._rng = rng
        self._default_size = Exponential(1.0)
        self.links = LinkHandler(server)
        self._routes = {
            headers.CONTROL_PATH: {"GET": self._status, "PATCH": self._configure},
            headers.BACKLOG_PATH: {"POST": self._preload},
            headers.EVENTS_PATH: {"PUT": self._schedule},
            headers.FEEDBACK_PATH: {"GET": self.links.serve},
        }

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        # A request for /metrics that comes through a dispatcher is treated as a job, so that
        # clients cannot read the metrics.
        if request.path == "/metrics" and not is_dispatched(request):
            return await self._metrics.serve(request)
        if not request.path.startswith(f"/{headers.RESERVED_NAME}/"):
            try:
                return await self._serve(request)
            except web.HTTPError as rejection:
                self._server.refusals[rejection.status] += 1
                raise
        if request.path == headers.HEALTH_PATH:
            if self._server.settings.down:
                raise self._unavailable(request, DOWN)
            return web.Response(text="ok\n")
        if request.path.startswith(headers.RESULT_PATH):
            return await self._result(request)
        check_access(request, self._token)
        methods = self._routes.get(request.path)
        if methods is None:
            raise web.HTTPNotFound(text=f"no such path; {suggest(request.path, self._routes)}\n")
        if request.method not in methods:
            raise web.HTTPMethodNotAllowed(request.method, methods)
        try:
            return await methods[request.method](request)
        except ValidationError as error:
            raise web.HTTPBadRequest(text=f"{explain(error)}\n") from None

    def queue_length(self) -> int:
        return self._server.queue_length()

    async def close(self) -> None:
        await self.links.close()
        self._server.close()

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        size = self._size_of(request)
        job_header = request.headers.get(headers.JOB_HEADER)
        if job_header is None:  # a redirect appends our parameter after the client's own
            job_header = request.query.getall(headers.JOB_PARAMETER, [""])[-1]
        dispatcher, ticket = parse_job_header(job_header)
        if cause := self._refusal(1):
            self._server.feedback.on_lost(dispatcher, ticket, self._server.queue_length())
            raise self._unavailable(request, cause)
        accepted = AcceptedJob(size, self._server.submit(size, dispatcher, ticket))
        if any(
            "respond-async" in preference for preference in request.headers.getall("Prefer", [])
        ):
            return self._accept(request, accepted)
        return await self._respond(request, accepted)

    def _accept(self, request: web.BaseRequest, job: AcceptedJob) -> web.StreamResponse:
        location = _address(request).url + headers.RESULT_PATH + self._async_jobs.add(job)
        return web.json_response(
            {"server": self._name(request), "size": job.size, "result": location},
            status=202,
            headers={"Location": location, "Preference-Applied": "respond-async"},
        )

    async def _result(self, request: web.BaseRequest) -> web.StreamResponse:
        job = self._async_jobs.find(request.path.removeprefix(headers.RESULT_PATH))
        if job is None:
            raise web.HTTPNotFound(text="no such job, or it ended too long ago\n")
        return await self._respond(request, job)

    async def _respond(self, request: web.BaseRequest, job: AcceptedJob) -> web.StreamResponse:
        # The response is built while the job is in service, so that building it adds no delay.
        name = self._name(request)
        response = web.json_response(
            {"server": name, "size": job.size},
            headers={headers.SERVER_HEADER: name, headers.SIZE_HEADER: repr(job.size)},
        )
        if (sojourn := await job.done) is None:
            raise self._unavailable(request, DOWN)
        response.headers[headers.SOJOURN_HEADER] = repr(sojourn)
        if LOAD_REQUEST_HEADER in request.headers:  # a report counts its own request
            response.headers.update(load_report(self._server.queue_length() + 1))
        return response

    def _name(self, request: web.BaseRequest) -> str:
        return self._server.settings.name or str(_address(request))

    def _size_of(self, request: web.BaseRequest) -> float:
        if headers.SIZE_HEADER not in request.headers:
            return self._default_size.draw(self._rng)
        limit = min(self._server.max_size(), headers.MAX_AMOUNT)
        try:
            return headers.parse_amount(request.headers[headers.SIZE_HEADER], limit)
        except ValueError:
            raise web.HTTPBadRequest(
                text=f"{headers.SIZE_HEADER} must be a number from 0 to {limit:g}\n"
            ) from None

    def _refusal(self, jobs: int) -> str | None:
        settings = self._server.settings
        if self._server.queue_length() + jobs > settings.max_jobs:
            return f"this server holds at most {settings.max_jobs} jobs"
        return DOWN if settings.down else None

    def _unavailable(self, request: web.BaseRequest, cause: str) -> web.HTTPError:
        """The header tells a load generator that the server lost the job, and not a dispatcher."""
        named = {headers.SERVER_HEADER: self._name(request)}
        return web.HTTPServiceUnavailable(text=f"{cause}\n", headers=named)

    async def _status(self, request: web.BaseRequest) -> web.StreamResponse:
        server = self._server
        return web.json_response(
            {
                **server.settings.model_dump(mode="json"),
                "work": server.work,
                "queue_length": server.queue_length(),
                "completed": server.completed,
            }
        )

    async def _configure(self, request: web.BaseRequest) -> web.StreamResponse:
        changes = await json_object(request)
        self._server.configure(
            ServerSettings.model_validate({**dict(self._server.settings), **changes})
        )
        return await self._status(request)

    async def _preload(self, request: web.BaseRequest) -> web.StreamResponse:
        sizes = BacklogRequest.model_validate(await json_object(request)).sizes
        if cause := self._refusal(len(sizes)):
            raise self._unavailable(request, cause)
        self._server.preload(sizes)
        return await self._status(request)

    async def _schedule(self, request: web.BaseRequest) -> web.StreamResponse:
        self._server.schedule(EventsRequest.model_validate(await json_object(request)).events)
        return await self._status(request)


def _address(request: web.BaseRequest) -> Address:
    """Our address, from the socket: the Host header names the proxy, and we may be on 0.0.0.0."""
    return Address(*request.get_extra_info("sockname", ("localhost", 0))[:2])
