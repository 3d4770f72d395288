"""settings.example.toml has every setting, with its default and a comment."""

import re
import tomllib

import pytest

from gatekeeper.core.settings import loading
from gatekeeper.core.settings.schema import Settings
from tests.support.processes import ROOT

EXAMPLE = ROOT / "settings.example.toml"


def comment_on(key):
    section, name = key.split(".")
    below = EXAMPLE.read_text().partition(f"\n[{section}]")[2]
    return re.search(rf"^(.*)\n(?:{name} = |\[{key}\])", below, re.M)[1]


def test_it_gives_the_defaults():
    assert loading.load(EXAMPLE, {}, {}) == Settings()


def test_it_misses_no_setting_and_each_has_a_comment():
    document = tomllib.loads(EXAMPLE.read_text())
    assert {f"{name}.{key}" for name, table in document.items() for key in table} == set(loading.TYPES)
    assert [key for key in loading.TYPES if not comment_on(key).startswith("# ")] == []


@pytest.mark.parametrize("variable", [*loading.SHORT_VARIABLES, *loading.TARGET_VARIABLES])
def test_a_short_variable_is_named_at_its_setting(variable):
    assert variable in comment_on(loading.SHORT_VARIABLES.get(variable, "login.targets"))
