"""`--where`: which recordings a corpus takes, by their labels."""

import operator
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from pipelines.prepare.source.layouts import Labels
from tsmnet.errors import UsageError
from tsmnet.text.delimited import field_name
from tsmnet.text.numbers import parse_number

CONDITION = re.compile(r"\s*([^=!~<>]+?)\s*(!=|!~|<=|>=|==?|~|<|>)\s*(\S.*?)\s*", re.DOTALL)
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@lru_cache(maxsize=64)
def parse_condition(text: str) -> tuple[str, str, str]:
    if not (found := CONDITION.fullmatch(text)):
        raise UsageError(
            f"--where {text}: write a label, one of = != ~ !~ < <= > >=, and a value,"
            " such as 'licence!~NonCommercial'"
        )
    if found[2] in ORDERS and parse_number(found[3]) is None:
        raise UsageError(f"--where {text}: {found[2]} needs a number")
    return _name(found[1]), found[2], found[3]


def is_selected(labels: Labels, conditions: Sequence[str]) -> bool:
    """A missing label meets no condition: an unknown licence is no free one."""
    own = {"licence": labels.licence, "genre": labels.genre, "speaker": labels.speaker}
    for name, sign, wanted in map(parse_condition, conditions):
        found = [
            value for row in (own, *labels.rows) for key, value in row.items() if _name(key) == name
        ]
        values = [value for value in found if value not in (None, "")]
        if not values or not all(_meets(value, sign, wanted) for value in values):
            return False
    return True


def _meets(value: Any, sign: str, wanted: str) -> bool:
    if sign in ORDERS:
        number = parse_number(str(value))
        return number is not None and ORDERS[sign](number, parse_number(wanted) or 0)
    items = value if isinstance(value, list) else [value]
    is_like = _contains if "~" in sign else _equals
    is_found = any(is_like(str(item), one) for item in items for one in wanted.split("|"))
    return is_found != sign.startswith("!")


def _equals(text: str, wanted: str) -> bool:
    number = parse_number(wanted)
    return text.strip().casefold() == wanted.strip().casefold() or (
        number is not None and number == parse_number(text)
    )


def _contains(text: str, wanted: str) -> bool:
    """FMA writes `NoDerivatives` and `No Derivative Works`, so only letters and digits count."""
    whole, part = (re.sub(r"[\W_]+", "", one.casefold()) for one in (text, wanted))
    return part in whole if part else bool(wanted.strip()) and wanted.strip() in text


def _name(key: str) -> str:
    return field_name(key).replace("license", "licence")
