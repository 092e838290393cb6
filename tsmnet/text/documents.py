"""JSON and YAML, within limits: a few lines of either can ask for all memory."""

import json
from typing import Any

from tsmnet.errors import UsageError

MOST_LEVELS = 50
MOST_VALUES = 100_000  # of YAML, with each alias counted as what it stands for
MOST_YAML_CHARACTERS = 1 << 18


def parse_json(text: str | bytes) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise UsageError("its JSON is nested too deeply") from None


def parse_yaml(text: str | bytes, loader: Any) -> Any:
    import yaml  # the light install has none

    if len(text) > MOST_YAML_CHARACTERS:
        raise UsageError(f"YAML may have {MOST_YAML_CHARACTERS >> 10} KiB at most")
    values, deepest = 0, 0
    anchors = dict[str | None, tuple[int, int]]()  # with their values and their levels
    opened = list[tuple[str | None, int, int]]()  # with `values` and `deepest` as they were then
    for event in yaml.parse(text, loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values, deepest))
            anchors[event.anchor] = MOST_VALUES, 0  # until it ends, an alias would be endless
            values, deepest = values + 1, len(opened)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, outer = opened.pop()
            anchors[anchor] = values - before, deepest - len(opened)
            deepest = max(deepest, outer)
        else:
            alias = event.anchor if isinstance(event, yaml.AliasEvent) else ""
            more, levels = anchors.get(alias, (1, 0))
            values, deepest = values + more, max(deepest, len(opened) + levels)
        if deepest > MOST_LEVELS:
            raise UsageError(f"YAML may be nested {MOST_LEVELS} deep at most")
        if values > MOST_VALUES:
            raise UsageError(f"YAML may hold {MOST_VALUES:,} values at most, aliases included")
    return yaml.load(text, loader)
