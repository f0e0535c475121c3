from typing import Literal, NamedTuple


class Verdict(NamedTuple):
    grade: Literal["ok", "warn", "FAIL"]
    text: str
    fix: str = ""
