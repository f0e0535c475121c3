"""A BMS's current limit holds for all the chargers that it guards, together. Amounts are in tenths of an ampere."""

from collections.abc import Collection

from gateway.control.rules.charger import ChargerControl
from gateway.control.rules.commands import Refusal


def taken_by_others(charger: ChargerControl, chargers: Collection[ChargerControl], now: float) -> dict[str, int]:
    """For each of its guards."""
    others = [other for other in chargers if other is not charger]
    return {pack: sum(other.claim(now) for other in others if pack in other.packs) for pack in charger.packs}


def follow_limits(chargers: Collection[ChargerControl], now: float) -> None:
    """Down with a falling limit, each lease by the same share, and never back up."""
    limits: dict[str, int] = {}
    for charger in chargers:
        for pack, limit in charger.lease.permitted.items() if charger.lease else ():
            limits[pack] = min(limit, limits.get(pack, limit))
    for pack, limit in limits.items():
        _share(pack, limit, [charger for charger in chargers if pack in charger.packs], now)


def _share(pack: str, limit: int, chargers: Collection[ChargerControl], now: float) -> None:
    leases = {charger: charger.lease for charger in chargers if charger.lease}
    room = limit - sum(charger.claim(now) for charger in chargers if charger not in leases)
    wanted = sum(lease.deciamperes for lease in leases.values())
    if wanted <= room:
        return
    for charger, lease in leases.items():
        lease.deciamperes = lease.deciamperes * room // wanted
        if lease.deciamperes <= 0:
            detail = f"{pack}'s charge_limit_a is {limit / 10:g}, and its other chargers leave none of it"
            charger.end(Refusal("over_limit", detail), now)
