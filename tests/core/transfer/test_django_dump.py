import json

import pytest

from gatekeeper.core.errors import Invalid
from gatekeeper.core.transfer.django import django_dump
from tests.support.django_dumps import DjangoDump, id_for
from tests.support.files import every_way_of_saving

DUMP = DjangoDump("http://calendar.test/")
TEXT = DUMP.text()


@every_way_of_saving
def test_a_dump_means_the_same_however_it_was_saved(save):
    dump = django_dump.read(save(TEXT), "dump.json")
    assert dump == django_dump.read(TEXT.encode(), "dump.json")
    assert dump.tenants[id_for("vines")].name == "vines é cia"


def test_one_object_a_line_is_read_too():
    lines = "\n".join(map(json.dumps, DUMP.objects()))
    assert django_dump.read(lines.encode(), "dump.jsonl") == django_dump.read(TEXT.encode(), "dump.json")


REFUSED = {
    "is empty": "\n",
    "cut short": TEXT[:-40],
    "Remove the text before": "Loading settings...\n" + TEXT,
    "holds no users": "[]",
    "is not the JSON": '{"users": []}',
    "Dump without --natural-foreign": TEXT.replace('"user": "ines"', '"user": ["ines"]'),
    "missing required field `is_active`": TEXT.replace("is_active", "active"),
}


@pytest.mark.parametrize("said", REFUSED)
def test_a_dump_that_cannot_be_read_names_the_cause(said):
    with pytest.raises(Invalid, match=said):
        django_dump.read(REFUSED[said].encode(), "dump.json")
