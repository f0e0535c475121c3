"""A small HTTP server for GET requests, whose cost stays bounded whatever its clients do.

It shares the interpreter with the readers and the interlocks. The standard library's servers start
a thread per client; this one has a single thread, a cap on connections, a deadline for each, and a
cap on the share of time that it spends answering.
"""

import asyncio
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

MAX_CONNECTIONS = 128
MAX_REQUEST_BYTES = 16 * 1024
CONNECTION_DEADLINE_S = 10
CACHE_S = 0.5
MIN_PAUSE_S = 0.002
REST_FACTOR = 9
"""After working, it rests this many times as long: a tenth of a core at most."""

_HEADERS = (
    "Connection: close\r\nCache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n"
    "Content-Security-Policy: default-src 'self'; img-src 'self' data:\r\n"
)


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


class _Cached(NamedTuple):
    made: float
    response: Response


class Server:
    def __init__(self, routes: Mapping[str, Callable[[], Response]]) -> None:
        self._routes = routes
        self._cache: dict[str, _Cached] = {}
        self._clients: dict[asyncio.StreamWriter, None] = {}
        self._turn = asyncio.Lock()

    async def serve(self, listener: socket.socket) -> None:
        server = await asyncio.start_server(self._converse, sock=listener, limit=MAX_REQUEST_BYTES)
        await server.serve_forever()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients[writer] = None
        if len(self._clients) > MAX_CONNECTIONS:  # The oldest goes, so that idlers cannot lock others out.
            oldest = next(iter(self._clients))
            del self._clients[oldest]
            oldest.transport.abort()
        try:
            with suppress(OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
                async with asyncio.timeout(CONNECTION_DEADLINE_S):
                    head = await reader.readuntil(b"\r\n\r\n")
                    async with self._turn:
                        if writer.is_closing():
                            return
                        began = time.thread_time()
                        writer.write(self._answer(head))
                        await asyncio.sleep(max(MIN_PAUSE_S, REST_FACTOR * (time.thread_time() - began)))
                    writer.close()
                    await writer.wait_closed()
        finally:
            self._clients.pop(writer, None)
            if not writer.is_closing() or writer.transport.get_write_buffer_size():
                writer.transport.abort()

    def _answer(self, head: bytes) -> bytes:
        method, _, rest = head.decode("latin-1").partition(" ")
        target, _, _ = rest.partition(" ")
        path, _, _ = target.partition("?")
        if method not in ("GET", "HEAD"):
            response = Response(b"This listener is read-only.\n", status=HTTPStatus.METHOD_NOT_ALLOWED)
        elif path not in self._routes:
            response = Response(b"Not found.\n", status=HTTPStatus.NOT_FOUND)
        else:
            if path not in self._cache or time.monotonic() - self._cache[path].made >= CACHE_S:
                self._cache[path] = _Cached(time.monotonic(), self._routes[path]())
            response = self._cache[path].response
        start = f"HTTP/1.1 {response.status.value} {response.status.phrase}\r\nAllow: GET, HEAD\r\n{_HEADERS}"
        start += f"Content-Type: {response.content_type}\r\nContent-Length: {len(response.body)}\r\n\r\n"
        return start.encode() + (b"" if method == "HEAD" else response.body)
