"""The fate of each reply from the database.

| Reply                               | Fate                                               |
|-------------------------------------|----------------------------------------------------|
| 2xx with no page                    | stored                                             |
| 400 or 422 that reports `dropped=N` | the server kept the rest; N lines are rejected     |
| any other 400 or 422, and 413       | halved, until the lines that fail alone are found  |
| anything else, or none              | kept, and tried again later                        |
"""

import re
from collections.abc import Callable
from typing import TypeAlias

import structlog

from gateway.outputs.influx.batch import compress
from gateway.outputs.influx.client import Reply

log = structlog.get_logger()

Write: TypeAlias = Callable[[bytes], Reply]


class Parcel:
    """Lines on their way to the database, one request at a time."""

    def __init__(self, lines: bytes, probe: Callable[[], bytes], body: bytes | None = None) -> None:
        """`probe` makes a line that is known to be good. `body` is `lines` compressed, if that is at hand."""
        self.written = self.rejected = 0
        self.was_split = False
        self.too_large: int | None = None
        """The fewest points that drew a 413."""
        self._pieces = [lines] if lines else []
        self._probe = probe
        self._body = body
        self._server_works = False

    @property
    def done(self) -> bool:
        return not self._pieces

    def advance(self, write: Write) -> Reply | None:
        """Returns the reply if it means that nothing can be written for now."""
        lines = self._pieces[-1]
        count = lines.count(b"\n")
        reply = write(compress(lines) if self.was_split or self._body is None else self._body)
        rejected = _rejected(reply)
        if rejected is None and reply.status in (400, 413, 422):
            if count > 1:
                self.too_large = count if reply.status == 413 else self.too_large
                self._split()
                return None
            # A server that turns down everything is at fault itself, and must not cost us the data.
            if self._server_works or _rejected(reply_to_probe := write(compress(self._probe()))) is not None:
                rejected = 1
            else:
                reply = reply_to_probe
        if rejected is None:
            return reply
        self._pieces.pop()
        self._server_works = True
        self.rejected += min(rejected, count)
        self.written += count - min(rejected, count)
        if rejected:
            log.warning("database rejected points", points=rejected, status=reply.status, reply=reply.text)
        return None

    def _split(self) -> None:
        lines = self._pieces.pop().splitlines(keepends=True)
        if not self.was_split:  # Bad lines tend to be of one series, and side by side take fewer requests.
            lines.sort(key=_series)
        half = len(lines) // 2
        self._pieces += b"".join(lines[half:]), b"".join(lines[:half])
        self.was_split = True


def _series(line: bytes) -> bytes:
    series, _, _ = line.partition(b" ")
    return series


def _rejected(reply: Reply) -> int | None:
    """How many lines were turned down, if the reply says that all the others are stored."""
    if reply.stored:
        return 0
    if reply.status in (400, 422) and (match := re.search(r"partial write.* dropped=(\d+)", reply.text)):
        return max(1, int(match[1]) + reply.text.count("unable to parse"))
    return None


def advice(reply: Reply, bucket: str) -> str:
    return f"{remedy(reply, bucket)} ({reply.status or 'no reply'}: {reply.text})"


def remedy(reply: Reply, bucket: str) -> str:
    match reply.status:
        case 0:
            return "check the url, and that the server runs"
        case 401:
            return "check the token, or username and password"
        case 403:
            return f"give this user or token the right to write to {bucket!r}"
        case 404:
            create = f"`influx bucket create -n {bucket}`, or on 1.x `influx -execute 'CREATE DATABASE {bucket}'`"
            return f"create the bucket {bucket!r} with {create}; and check org and url"
        case 400 | 413 | 422:
            return "the server refuses even a good point; check url, org, bucket and any proxy"
        case status if status == 429 or status >= 500:
            return "the server is busy or failing; look in its log"
    return "this does not look like InfluxDB; check the url"
