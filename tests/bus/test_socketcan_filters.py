import sys

import pytest

from gateway.decoding.router import Router
from tests.support.decoding import device

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="SocketCAN is Linux only")


def test_filters_pass_exactly_the_configured_ids_in_few_rules():
    from gateway.bus.socketcan import kernel_filters

    ids = Router({"a": device("tritium").build(), "b": device("tc-charger").build()}).can_ids
    filters = kernel_filters(ids)
    standard = [rule for rule in filters if not rule["extended"]]
    passed = {i for i in range(0x800) if any(i & rule["can_mask"] == rule["can_id"] for rule in standard)}
    assert passed == {i for i in ids if i < 0x800}
    assert {(rule["can_id"], rule["can_mask"]) for rule in filters if rule["extended"]} == {
        (0x1806E5F4, 0x1FFFFFFF), (0x18FF50E5, 0x1FFFFFFF),
    }  # fmt: skip
    assert len(filters) < 20
    assert kernel_filters(range(0, 2000, 2)) is None
