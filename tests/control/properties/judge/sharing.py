"""The manual's "A guard's own limits": leases follow a limit down in proportion, and never back up."""


def share_limits(guards, cases, now):
    """Narrow what each grant may ask for."""
    leased = [case for case in cases if case.grant]
    for guard in guards if leased else ():
        limit = guard.lowest_limit(now)
        if limit is not None:
            claims = {case: case.claim(now) for case in cases}
            if sum([most for _, most in claims.values()]) > limit:
                for case in leased:
                    _narrow(case, limit, claims)
    for case in leased:
        case.reasons.add("over_limit", case.grant.most < 1, case.grant.least < 1)


def _narrow(case, limit, claims):
    """Its share is least if the others take the most that they may, and the other way round."""
    grant = case.grant
    least_room = most_room = limit
    least_beside = most_beside = 0
    for other, (least, most) in claims.items():
        if other is case:
            continue
        if not other.grant:
            least_room, most_room = least_room - most, most_room - least
        elif other.reasons.certain or other.reasons.possible:
            least_room -= most  # If it ends in this turn, it counts with anything from nothing to all of that.
        else:
            least_beside, most_beside = least_beside + least, most_beside + most
    grant.least = _share(grant.least, most_beside, least_room)
    grant.most = _share(grant.most, least_beside, most_room)


def _share(own, beside, room):
    return min(own, own * max(room, 0) // (own + beside)) if own else 0
