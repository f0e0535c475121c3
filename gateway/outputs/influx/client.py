"""One write to the database, and its reply. influxdb-client carries it; batching and retries are ours."""

import base64
import re
from dataclasses import dataclass
from typing import Literal

from gateway.config import InfluxConfig

TIMEOUT_S = 10


@dataclass(frozen=True)
class Reply:
    status: int
    """0 if none came."""
    text: str = ""
    """Safe to print."""
    retry_after: str | None = None

    @property
    def stored(self) -> bool:
        # Not any 2xx: a captive portal or the wrong web server answers 200 with a page.
        return self.status == 204 or (200 <= self.status < 300 and not self.text)


class Client:
    def __init__(self, config: InfluxConfig) -> None:
        # It takes a second to import on a Pi, so it is loaded by the thread that needs it.
        from influxdb_client import InfluxDBClient

        self.config = config
        self._library = InfluxDBClient(
            config.url,
            timeout=TIMEOUT_S * 1000,
            ssl_context=config.tls_context() if config.uses_tls else None,
        )
        self._apis: list[Literal["v1", "v2"]] = ["v2", "v1"] if config.api == "auto" else [config.api]
        if config.username:
            self._apis.sort()
        password = config.password.get_secret_value() if config.password else ""
        token = config.token.get_secret_value() if config.token else ""
        login = f"{config.username}:{password}"
        basic = base64.b64encode(login.encode()).decode()
        self._secrets = [secret for secret in (token, password, basic) if secret]
        self._authorization: dict[str, str] = {}
        if token:
            self._authorization = dict.fromkeys(("v1", "v2"), f"Token {token}")
        elif config.username:
            self._authorization = {"v1": f"Basic {basic}", "v2": f"Token {login}"}

    def write(self, gzipped: bytes) -> Reply:
        """Send gzipped line protocol. With `api = "auto"`, a 404 tries the other endpoint."""
        preferred, *fallbacks = self._apis
        reply = self._post(preferred, gzipped)
        if reply.status == 404 and fallbacks:
            other = self._post(fallbacks[0], gzipped)
            if other.stored or other.status in (400, 413, 422):
                self._apis.reverse()
            elif "bucket" in reply.text:
                return reply
            return other
        return reply

    def _post(self, api: Literal["v1", "v2"], body: bytes) -> Reply:
        from influxdb_client.rest import ApiException

        config = self.config
        if api == "v1":
            database, _, policy = config.bucket.partition("/")
            path, query = "/write", {"db": database, "rp": policy}
        else:
            path, query = (
                "/api/v2/write",
                {"bucket": config.bucket, "org": config.org or "", "precision": "ns"},
            )
        headers = {"Content-Type": "text/plain; charset=utf-8", "Content-Encoding": "gzip"}
        if api in self._authorization:
            headers["Authorization"] = self._authorization[api]
        try:
            response = self._library.api_client.request(
                "POST",
                config.url + path,
                query_params=[(name, value) for name, value in query.items() if value],
                headers=headers,
                body=body,
            )
            return Reply(response.status, self._printable(response.data))
        except ApiException as error:
            retry_after = error.headers.get("Retry-After") if error.headers else None
            return Reply(error.status or 0, self._printable(error.body or error.reason), retry_after)
        except Exception as error:  # Sockets, TLS, urllib3, and the library's reading of a strange reply.
            return Reply(0, self._printable(re.sub(r"^.*?\): |<.*?>: ", "", str(error)) or type(error).__name__))

    def _printable(self, body: bytes | str | None) -> str:
        text = body.decode(errors="replace") if isinstance(body, bytes) else body or ""
        for secret in self._secrets:
            text = text.replace(secret, "***")
        text = " ".join(text.split())
        return text if len(text) <= 400 else f"{text[:340]} … {text[-57:]}"
