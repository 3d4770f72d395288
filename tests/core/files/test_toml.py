import tomllib

import pytest

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import text

LONG = "a" + ".a" * 10_000
STRINGS = ('"#"', "'\"'", r'"\\"', r'"\""', r"'\'", '"""\n"a""""', "'''a''''", '"""a\\\n\\""""', '""')

COSTLY = {
    "a dotted key": (f"\n{LONG} = 1", "line 2: has a key or a heading of more than 16 parts"),
    "one with no value": (LONG, "16 parts"),
    "quoted parts": (" . ".join(['"a"', "'b'"] * 9) + " = 1", "16 parts"),
    "a heading": (f"[{LONG}]", "16 parts"),
    "a heading of a list": (f"[[ {LONG} ]]", "16 parts"),
    "many keys of some length": ("".join(f"k{n}{'.a' * 15} = 1\n" for n in range(2000)), "too many dotted keys"),
    "many such headings": ("".join(f"[{n}{'.1' * 15}]\n" for n in range(2000)), "too many dotted keys"),
    "nested lists": ("a = " + "[" * 33 + "]" * 33, "nested too deeply"),
    "nested tables": ("a = " + "{a = " * 33 + "1" + "}" * 33, "nested too deeply"),
    "after a comment": (f'# """\n{LONG} = 1', "16 parts"),
    **{f"after {one!r}": (f"a = {{ b = {one}, {LONG} = 1 }}", "16 parts") for one in STRINGS},
}


@pytest.mark.parametrize("kind", COSTLY)
def test_what_would_be_costly_never_reaches_the_parser(kind, monkeypatch):
    monkeypatch.delattr(tomllib, "loads")
    document, said = COSTLY[kind]
    with pytest.raises(Invalid, match=said):
        text.parse_toml(document, "f")


def test_dots_and_brackets_in_texts_comments_and_numbers_do_not_count():
    noise = LONG + "[{" * 50
    lines = [f"k{number} = {quote}{noise}{quote}" for number, quote in enumerate(('"', "'", '"""', "'''"))]
    lines += [f"# {noise}", f'"{noise}".b = [{"1.5," * 20_000}]', "a" + ".a" * 15 + " = " + "[" * 32 + "]" * 32]
    document = "\n".join(lines)
    assert text.parse_toml(document, "f") == tomllib.loads(document)
