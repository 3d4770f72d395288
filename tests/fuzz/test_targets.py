"""A short run of each target that is the same every time, and all that `make fuzz` has found."""

import random

import pytest

from tests.fuzz.targets import all_targets

TARGETS = all_targets()
INPUTS = 60
PART = b'--XX\r\nContent-Disposition: form-data; name="%b"\r\n\r\nsouth\r\n--XX--\r\n'

FINDINGS = {
    "a name that Django trims": ("multipart", PART % b" farm"),
    "one that it trims of a no-break space": ("multipart", PART % "farm\xa0".encode()),
    "an array where an object was picked": ("document", b"answer[a=1][b=2].c\n2"),
    "much space before an answer": ("document", b'answer.a\n%b{"a": 1}' % (b" " * 300)),
}


@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_holds_up_under_changes_to_its_seeds(name):
    target, rng = TARGETS[name], random.Random(name)
    for data in (*target.seeds, *(target.changed(rng.choice(target.seeds), rng) for _ in range(INPUTS))):
        try:
            target.check(data)
        except Exception as error:
            error.add_note(repr(data))
            raise


@pytest.mark.parametrize("finding", FINDINGS)
def test_what_was_found_is_mended(finding):
    name, data = FINDINGS[finding]
    TARGETS[name].check(data)
