"""The HTTP interface of a modelled server: the OpenAI API, and vLLM's paths that routers use."""

import contextlib
import time
from collections.abc import Awaitable, Callable
from functools import lru_cache, partial

from aiohttp import HttpVersion11, web
from pydantic_core import to_json

from lagwise_balancer.common.monitoring import LoopLag, MetricsPage
from lagwise_balancer.protocol import headers
from lagwise_balancer.protocol.tokens import check_access
from lagwise_workers.http_fields import LOAD_REQUEST_HEADER, is_dispatched, load_report
from lagwise_workers.link import LinkHandler, parse_job_header
from lagwise_workers.llm import requests, tokenizer
from lagwise_workers.llm.metrics import metrics
from lagwise_workers.llm.replies import ChatReply, CompletionReply, Reply, ResponseReply
from lagwise_workers.llm.requests import ApiError, PromptReader
from lagwise_workers.llm.server import LlmServer, PendingJob

MAX_BODY_BYTES = 32 * 2**20
_STREAM_HEADERS = {"Content-Type": "text/event-stream; charset=utf-8", "Cache-Control": "no-cache"}

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class LlmApp:
    def __init__(self, server: LlmServer, name: str, lag: LoopLag, token: str | None) -> None:
        self._server = server
        self._named = {headers.SERVER_HEADER: name}
        self._token = token
        self._created = int(time.time())
        self._links = LinkHandler(server)
        generate = self._generate
        self._routes: dict[str, tuple[str, Handler]] = {
            "/v1/chat/completions": ("POST", partial(generate, requests.chat_prompt, ChatReply)),
            "/v1/completions": (
                "POST",
                partial(generate, requests.completion_prompt, CompletionReply),
            ),
            "/v1/responses": ("POST", partial(generate, requests.response_prompt, ResponseReply)),
            "/v1/models": ("GET", self._models),
            "/tokenize": ("POST", self._tokenize),
            "/metrics": ("GET", MetricsPage(lambda: metrics(server), lag).serve),
            "/health": ("GET", _health),
            headers.HEALTH_PATH: ("GET", _health),
            headers.FEEDBACK_PATH: ("GET", self._feedback),
        }

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            # A dispatcher's clients must not read the metrics.
            hidden = request.path == "/metrics" and is_dispatched(request)
            if hidden or request.path not in self._routes:
                raise ApiError(404, "no such path; see /v1/models")
            method, handler = self._routes[request.path]
            if request.method.replace("HEAD", "GET") != method:
                raise ApiError(405, f"this path takes {method}", fields={"Allow": method})
            return await handler(request)
        except ApiError as error:
            fields = self._named | error.fields
            return web.json_response(error.body, status=error.status, headers=fields)

    def queue_length(self) -> int:
        return self._server.queue_length()

    async def close(self) -> None:
        await self._links.close()
        self._server.close()

    async def _generate(
        self, read_prompt: PromptReader, kind: type[Reply], request: web.BaseRequest
    ) -> web.StreamResponse:
        server, settings = self._server, self._server.settings
        dispatcher, ticket = parse_job_header(request.headers.get(headers.JOB_HEADER, ""))
        try:
            body = requests.parse_body(await _read_body(request))
            asked = requests.read_generation(body, settings.models, read_prompt)
            if server.queue_length() >= settings.max_jobs:
                raise ApiError(503, f"this server holds at most {settings.max_jobs} jobs")
        except BaseException:  # also if the client left, since its dispatcher awaits an ack
            server.feedback.on_lost(dispatcher, ticket, server.queue_length())
            raise
        pending, reply = server.submit(asked, dispatcher, ticket), kind(asked)
        del body, asked  # or each open stream would keep its prompt in memory
        try:
            if pending.streams:
                return await self._stream(request, pending, reply)
            await pending.news.wait()
            assert pending.completion
            fields = self._fields(request, server.queue_length() + 1)
            return web.json_response(reply.whole(pending.completion), headers=fields)
        finally:
            server.cancel(pending)

    async def _stream(
        self, request: web.BaseRequest, pending: PendingJob, reply: Reply
    ) -> web.StreamResponse:
        fields = self._fields(request, self._server.queue_length())
        response = web.StreamResponse(headers=fields | _STREAM_HEADERS)
        job, sent = pending.job, 0
        with contextlib.suppress(ConnectionError):  # the client left
            await response.prepare(request)
            while sent < job.output_tokens:
                await pending.news.wait()
                pending.news.clear()
                events = (b"" if sent else reply.opening()) + reply.delta(job.generated - sent)
                sent = job.generated
                if pending.completion:
                    await response.write_eof(events + reply.closing(pending.completion))
                else:
                    await response.write(events)
        return response

    def _fields(self, request: web.BaseRequest, jobs: int) -> dict[str, str]:
        """`jobs` includes this request."""
        return self._named | (load_report(jobs) if LOAD_REQUEST_HEADER in request.headers else {})

    async def _models(self, request: web.BaseRequest) -> web.StreamResponse:
        # Routers read the owner to learn whose gauges a server has.
        facts = {"object": "model", "created": self._created, "owned_by": "vllm"}
        facts["max_model_len"] = requests.MAX_CONTEXT_TOKENS
        models = [{"id": name, **facts} for name in self._server.settings.models]
        return web.json_response({"object": "list", "data": models})

    async def _tokenize(self, request: web.BaseRequest) -> web.StreamResponse:
        answer = _tokens_of(await _read_body(request), tuple(self._server.settings.models))
        return web.Response(body=answer, content_type="application/json")

    async def _feedback(self, request: web.BaseRequest) -> web.StreamResponse:
        check_access(request, self._token)
        return await self._links.serve(request)


async def _health(request: web.BaseRequest) -> web.StreamResponse:
    return web.Response()


async def _read_body(request: web.BaseRequest) -> bytes:
    expects = request.headers.get("Expect", "").lower() == "100-continue"
    if expects and request.version == HttpVersion11 and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    try:
        return await request.clone(client_max_size=MAX_BODY_BYTES).read()
    except web.HTTPRequestEntityTooLarge:
        raise ApiError(413, f"the body may have {MAX_BODY_BYTES} bytes") from None
    except web.RequestPayloadError:
        raise ApiError(400, "the body cannot be decoded") from None


@lru_cache(maxsize=4)  # a router may ask every server of this process the same
def _tokens_of(data: bytes, models: tuple[str, ...]) -> bytes:
    body = requests.parse_body(data)
    requests.read_model(body, models)
    prompt = (requests.chat_prompt if "messages" in body else requests.completion_prompt)(body)
    return to_json(
        {
            "count": tokenizer.count(prompt),
            "max_model_len": requests.MAX_CONTEXT_TOKENS,
            "tokens": tokenizer.to_ids(prompt),
        }
    )
