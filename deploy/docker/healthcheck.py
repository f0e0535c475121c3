"""The image's HEALTHCHECK. It loads none of the gateway, so that it is cheap on a Pi."""

import http.client
import os
import sys

host, _, port = (os.environ.get("BMS_GATEWAY_HTTP__LISTEN") or "127.0.0.1:8480").rpartition(":")
host = {"0.0.0.0": "127.0.0.1", "[::]": "::1"}.get(host, host.strip("[]"))
try:
    connection = http.client.HTTPConnection(host, int(port), timeout=8)
    connection.request("GET", "/healthz")
    sys.exit(connection.getresponse().status != 200)
except OSError as error:
    sys.exit(f"no answer on {host}:{port}: {error}")
