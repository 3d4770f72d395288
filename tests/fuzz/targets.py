"""A target takes any bytes, and raises if a parser has gone wrong on them. Its seeds are where the changes start."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

from gatekeeper.core.errors import Refusal

ODD = [
    b"", b" ", b"\t", b"\r", b"\n", b"\r\n", b"\0", b"\x0b", b"\x1a", b"\x7f", b"\x85", b"\xa0", b"\xff", b"\xc3\xa9",
    b"\xef\xbb\xbf", b"\xe2\x80\xa8", b'"', b"'", b"\\", b"%", b";", b",", b"=", b"*", b".", b"/", b"[", b"]", b"{",
    b"}", b"<", b">", b'""', b"[]", b"{}", b"[[]]", b"null", b"true", b"0", b"-1", b"1.5", b"1e999", b"NaN",
    b"nan", b"inf", b"9" * 25, b"\\ud83d", b"\\u0000", b"\\n", b"[" * 70 + b"]" * 70, b" " * 300,
]  # fmt: skip
_tokens = re.compile(rb'"(?:[^"\\\n]|\\.){0,80}"|\w+|\r\n|.', re.DOTALL).findall
_words = re.compile(rb"\w+|.", re.DOTALL).findall
_TARGETS = {}


@dataclass
class Target:
    check: Callable[[bytes], None]
    seeds: list[bytes]

    @cached_property
    def _known(self):
        return sorted({token for seed in self.seeds for token in (*_tokens(seed), *_words(seed))})

    def changed(self, data, rng):
        """By whole words, strings and lines, so that much of it still parses."""
        for _ in range(rng.choice((1, 1, 2, 4))):
            split = rng.choice((_tokens, _words, lambda text: text.splitlines(keepends=True)))
            pieces, donor = split(data), split(rng.choice(self.seeds))
            values = [at for at, piece in enumerate(pieces) if len(piece) > 1]
            at = rng.choice(values) if values and rng.random() < 0.6 else rng.randint(0, len(pieces))
            start = rng.randint(0, len(donor))
            new = rng.choice(([rng.choice(ODD)], [rng.choice(self._known)], donor[start : start + rng.randint(1, 4)]))
            pieces[at : at + rng.choice((0, 1, 1, 1, 3))] = new
            data = b"".join(pieces)
        return data


def target(*seeds):
    def register(check):
        _TARGETS[check.__name__] = Target(check, [one.encode() if isinstance(one, str) else one for one in seeds])
        return check

    return register


def all_targets():
    for module in ("requests", "answers", "files"):
        import_module(f"{__package__}.{module}")
    return _TARGETS


REFUSED = object()


def unless_refused(read, *arguments, by=Refusal):
    """Any other error is a finding."""
    try:
        return read(*arguments)
    except by:
        return REFUSED


def depth_of(value):
    depth, level = 0, [value]
    while level := [one for one in level if isinstance(one, list | dict)]:
        depth, level = depth + 1, [two for one in level for two in (one.values() if isinstance(one, dict) else one)]
    return depth
