"""The HTTP face of a server: jobs on every path but the reserved ones."""

import asyncio
import contextlib
import re
from typing import Any

from aiohttp import WSCloseCode, web
from pydantic import Field, ValidationError

from balancer import headers
from balancer.errors import suggest
from balancer.model.chance import Chance
from balancer.model.distributions import Exponential
from balancer.scenario.fields import NonNegative, Table, explain
from balancer.scenario.schema import MOST_INITIAL_JOBS
from balancer.wire import Message
from workers.feedback import Listener
from workers.server import Server, Settings

MOST_JOBS = 20_000
_JOB = re.compile(r"([\w-]{1,64})/(\d{1,15})", re.ASCII)


class Backlog(Table):
    sizes: list[NonNegative] = Field(max_length=MOST_INITIAL_JOBS)


class WorkerApp:
    def __init__(self, server: Server, name: str, chance: Chance) -> None:
        self._server = server
        self._name = name
        self._chance = chance
        self._usual_size = Exponential(1.0)
        self._links: set[web.WebSocketResponse] = set()
        self._routes = {
            headers.CONTROL_PATH: {"GET": self._status, "PATCH": self._configure},
            headers.BACKLOG_PATH: {"POST": self._preload},
            headers.FEEDBACK_PATH: {"GET": self._feed},
        }

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if not request.path.startswith(f"/{headers.RESERVED_NAME}/"):
            return await self._serve(request)
        if "Origin" in request.headers:
            raise web.HTTPForbidden(text="web pages may not use a worker's reserved paths\n")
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
        job = _JOB.fullmatch(request.headers.get(headers.JOB_HEADER, ""))
        dispatcher, ticket = (job[1], int(job[2])) if job else ("", 0)
        done = self._server.submit(size, dispatcher, ticket)
        # Made while the job is served, so that it adds nothing to the response time.
        response = web.json_response(
            {"server": self._name, "size": size}, headers={headers.SERVER_HEADER: self._name}
        )
        response.headers[headers.SOJOURN_HEADER] = repr(await done / self._server.clock.speedup)
        return response

    def _size_of(self, request: web.BaseRequest) -> float:
        if headers.SIZE_HEADER not in request.headers:
            return self._usual_size.draw(self._chance)
        try:
            return headers.parse_amount(request.headers[headers.SIZE_HEADER])
        except ValueError:
            raise web.HTTPBadRequest(
                text=f"{headers.SIZE_HEADER} must be a number "
                f"from 0 to {headers.LARGEST_AMOUNT:g}\n"
            ) from None

    def _make_room(self, jobs: int) -> None:
        if self._server.queue_length() + jobs > MOST_JOBS:
            raise web.HTTPServiceUnavailable(text=f"a server holds at most {MOST_JOBS} jobs\n")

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
        changes = await _json_object(request)
        self._server.configure(Settings.model_validate({**dict(self._server.settings), **changes}))
        return await self._status(request)

    async def _preload(self, request: web.BaseRequest) -> web.StreamResponse:
        sizes = Backlog.model_validate(await _json_object(request)).sizes
        self._make_room(len(sizes))
        self._server.preload(sizes)
        return await self._status(request)

    async def _feed(self, request: web.BaseRequest) -> web.StreamResponse:
        # The dispatcher names itself and its latest ticket, which covers the time it was away.
        job = _JOB.fullmatch(request.headers.get(headers.JOB_HEADER, "observer/0"))
        if job is None:
            raise web.HTTPBadRequest(text=f"{headers.JOB_HEADER} must be DISPATCHER/TICKET\n")
        link = web.WebSocketResponse(compress=False, timeout=1, max_msg_size=1024)
        await link.prepare(request)
        listener = Listener(job[1], int(job[2]))
        self._server.add_listener(listener)
        self._links.add(link)
        sender = asyncio.create_task(self._send_reports(listener, link))
        try:
            async for _ in link:  # reading answers pings and notices the close
                pass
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
                age = max(0.0, clock.now() - as_of) / clock.speedup
                await link.send_str(Message(**message, age=age).model_dump_json())


async def _json_object(request: web.BaseRequest) -> dict[str, Any]:
    with contextlib.suppress(ValueError, LookupError, RecursionError):
        if isinstance(body := await request.json(), dict):
            return body
    raise web.HTTPBadRequest(text="the body must be a JSON object\n")
