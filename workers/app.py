"""The HTTP face of a server: jobs on every path but the reserved ones."""

import asyncio
import contextlib
import re

from aiohttp import WSCloseCode, web
from pydantic import Field, ValidationError

from balancer import headers
from balancer.access import check_access
from balancer.errors import suggest
from balancer.jsonbody import json_object
from balancer.model.chance import Chance
from balancer.model.distributions import Exponential
from balancer.monitoring import LoopLag, MetricsPage
from balancer.network import Address
from balancer.scenario.fields import NonNegative, Table, explain
from balancer.scenario.schema import MOST_INITIAL_JOBS
from balancer.wire import INTERESTS, Message
from workers.feedback import Listener
from workers.metrics import metrics
from workers.results import Accepted, Results
from workers.server import Server, Settings

_JOB = re.compile(r"([\w-]{1,64})/(\d{1,15})", re.ASCII)


class Backlog(Table):
    sizes: list[NonNegative] = Field(max_length=MOST_INITIAL_JOBS)


class WorkerApp:
    def __init__(self, server: Server, lag: LoopLag, chance: Chance, token: str | None) -> None:
        self._token = token
        self._results = Results()
        self._server = server
        self._metrics = MetricsPage(lambda: metrics(server), lag)
        self._chance = chance
        self._usual_size = Exponential(1.0)
        self._links: set[web.WebSocketResponse] = set()
        self._routes = {
            headers.CONTROL_PATH: {"GET": self._status, "PATCH": self._configure},
            headers.BACKLOG_PATH: {"POST": self._preload},
            headers.FEEDBACK_PATH: {"GET": self._feed},
        }

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        # Through a dispatcher, /metrics is a job like any other, and shows clients nothing.
        if request.path == "/metrics" and not _is_dispatched(request):
            return await self._metrics.serve(request)
        if not request.path.startswith(f"/{headers.RESERVED_NAME}/"):
            try:
                return await self._serve(request)
            except web.HTTPError as refusal:
                self._server.refusals[refusal.status] += 1
                raise
        if request.path == headers.HEALTH_PATH:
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

    async def close_links(self) -> None:
        await asyncio.gather(*(link.close(code=WSCloseCode.GOING_AWAY) for link in self._links))

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        size = self._size_of(request)
        self._make_room(1)
        named = request.headers.get(headers.JOB_HEADER)
        if named is None:  # ours is the last in a redirect's query
            named = request.query.getall(headers.JOB_PARAMETER, [""])[-1]
        job = _JOB.fullmatch(named)
        dispatcher, ticket = (job[1], int(job[2])) if job else ("", 0)
        accepted = Accepted(size, self._server.submit(size, dispatcher, ticket))
        if any("respond-async" in wish for wish in request.headers.getall("Prefer", [])):
            return self._accept(request, accepted)
        return await self._answer(request, accepted)

    def _accept(self, request: web.BaseRequest, job: Accepted) -> web.StreamResponse:
        location = _address(request).url + headers.RESULT_PATH + self._results.keep(job)
        return web.json_response(
            {"server": self._name(request), "size": job.size, "result": location},
            status=202,
            headers={"Location": location, "Preference-Applied": "respond-async"},
        )

    async def _result(self, request: web.BaseRequest) -> web.StreamResponse:
        job = self._results.find(request.path.removeprefix(headers.RESULT_PATH))
        if job is None:
            raise web.HTTPNotFound(text="no such job, or it ended too long ago\n")
        return await self._answer(request, job)

    async def _answer(self, request: web.BaseRequest, job: Accepted) -> web.StreamResponse:
        # Made while the job is served, so that it adds nothing to the response time.
        name = self._name(request)
        response = web.json_response(
            {"server": name, "size": job.size},
            headers={headers.SERVER_HEADER: name, headers.SIZE_HEADER: repr(job.size)},
        )
        response.headers[headers.SOJOURN_HEADER] = repr(await job.done)
        return response

    def _name(self, request: web.BaseRequest) -> str:
        return self._server.settings.name or str(_address(request))

    def _size_of(self, request: web.BaseRequest) -> float:
        if headers.SIZE_HEADER not in request.headers:
            return self._usual_size.draw(self._chance)
        most = min(self._server.largest_size(), headers.LARGEST_AMOUNT)
        try:
            return headers.parse_amount(request.headers[headers.SIZE_HEADER], most)
        except ValueError:
            raise web.HTTPBadRequest(
                text=f"{headers.SIZE_HEADER} must be a number from 0 to {most:g}\n"
            ) from None

    def _make_room(self, jobs: int) -> None:
        most = self._server.settings.max_jobs
        if self._server.queue_length() + jobs > most:
            raise web.HTTPServiceUnavailable(text=f"this server holds at most {most} jobs\n")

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
        self._server.configure(Settings.model_validate({**dict(self._server.settings), **changes}))
        return await self._status(request)

    async def _preload(self, request: web.BaseRequest) -> web.StreamResponse:
        sizes = Backlog.model_validate(await json_object(request)).sizes
        self._make_room(len(sizes))
        self._server.preload(sizes)
        return await self._status(request)

    async def _feed(self, request: web.BaseRequest) -> web.StreamResponse:
        # The dispatcher names itself and its latest ticket, which covers the time it was away.
        job = _JOB.fullmatch(request.headers.get(headers.JOB_HEADER, "observer/0"))
        if job is None:
            raise web.HTTPBadRequest(text=f"{headers.JOB_HEADER} must be DISPATCHER/TICKET\n")
        if (interest := request.query.get("interest", "completions")) not in INTERESTS:
            raise web.HTTPBadRequest(text=f"interest must be one of {', '.join(INTERESTS)}\n")
        link = web.WebSocketResponse(compress=False, timeout=1, max_msg_size=1024)
        await link.prepare(request)
        listener = Listener(job[1], int(job[2]), interest)
        self._server.add_listener(listener)
        self._links.add(link)
        sender = asyncio.create_task(self._send_reports(listener, link))
        try:
            async for frame in link:  # reading also answers pings and notices the close
                if isinstance(frame.data, str) and re.fullmatch(r"[0-9]{1,15}", frame.data):
                    self._server.feedback.answer(
                        listener, int(frame.data), self._server.queue_length()
                    )
        finally:
            sender.cancel()
            self._links.discard(link)
            self._server.feedback.listeners.discard(listener)
        return link

    async def _send_reports(self, listener: Listener, link: web.WebSocketResponse) -> None:
        clock = self._server.clock
        with contextlib.suppress(ConnectionError):
            while True:
                as_of, message = await listener.outbox.get()
                age = max(0.0, clock.now() - as_of)
                await link.send_str(Message(**message, age=age).model_dump_json())


def _address(request: web.BaseRequest) -> Address:
    """Ours, from the socket: the Host header names the proxy, and we may listen on 0.0.0.0."""
    return Address(*request.get_extra_info("sockname", ("localhost", 0))[:2])


def _is_dispatched(request: web.BaseRequest) -> bool:
    return "X-Forwarded-For" in request.headers or headers.JOB_PARAMETER in request.query
