"""Puts marks into an example, and finds them again. Each is plain, since some services evaluate what they get."""

import json
import re
import secrets
import string
from typing import Any

from gatekeeper.core.policy_check import trees

_WORD = r"zq[a-z]{7}\d"
_NUMBER = r"(?<![\d.])(?<!\d:)[1-5]\d\.\d{4}[1-9](?=0*(?!\d))"
_MARK = re.compile(f"{_WORD}|{_NUMBER}", re.I)
_NAME_LIKE = re.compile(r"name|title|label|text|body|description|subject|content|comment|note|summary|message", re.I)
_NO_TEXT = re.compile(r"type|kind|stat[eu]|unit|date|time|url", re.I)


def word() -> str:
    return f"zq{''.join(secrets.choice(string.ascii_lowercase) for _ in range(7))}{secrets.randbelow(10)}"


def number() -> str:
    return f"{10 + secrets.randbelow(50)}.{secrets.randbelow(10_000):04}{1 + secrets.randbelow(9)}"


def found_in(content: Any) -> set[str]:
    """All that look like marks, in a text or in parsed JSON."""
    text = content if isinstance(content, str) else json.dumps(content, default=str)
    return {mark.lower() for mark in _MARK.findall(text)}


def spellings(example: Any) -> list[Any]:
    """The example with places for marks and, if those are a guess that the service may refuse, as it was."""
    if re.search(r"\{(mark|number)\}", json.dumps(example, default=str)):
        return [example]
    texts = {
        key
        for steps, value in trees.leaves(example)
        for key in trees.keys_of(steps)[-1:]
        if isinstance(value, str) and value[:1].isalpha()
    }
    keys = set(filter(_NAME_LIKE.search, texts)) or {key for key in texts if not _NO_TEXT.search(key)}

    def marked(key: str, value: Any) -> Any:
        if key not in keys or not isinstance(value, str):
            return value
        return f"{{mark}}{value}" if re.search(r"[@.]", value) else f"{value}{{mark}}"

    return [trees.mapped(example, marked), example] if keys else [example]


def filled(example: Any) -> Any:
    """With one new word for every {mark}, and a new number for each {number}."""
    mark = word()

    def fill(_: str, value: Any) -> Any:
        if value == "{number}":
            return float(number())
        if isinstance(value, str):
            return re.sub(r"\{number\}", lambda _: number(), value.replace("{mark}", mark))
        return value.isoformat() if hasattr(value, "isoformat") else value  # TOML has dates, and JSON has none

    return trees.mapped(example, fill)
