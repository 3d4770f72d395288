"""The manual names every setting, variable, command and flag, and nothing that does not exist."""

import argparse
import re
import tomllib

import msgspec
import pytest

from gatekeeper.commands import cli, terminal
from gatekeeper.core.files import tables
from gatekeeper.core.settings import loading
from gatekeeper.core.settings.schema import Settings
from gatekeeper.core.transfer import apply_file, user_table
from tests.support.processes import ROOT


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def flags_by_command(parser):
    below = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    if not below:
        return {parser.prog: {flag for flag in parser._option_string_actions if flag.startswith("--")}}
    return {name: flags for one in below[0].choices.values() for name, flags in flags_by_command(one).items()}


def test_each_setting_is_listed_with_its_default_and_its_variable():
    listed = {key: cells for key, *cells in re.findall(r"^\| `(\w+\.\w+)` \|(.*?)\|(.*?)\|", page("settings"), re.M)}
    assert set(listed) == set(loading.TYPES)
    defaults = msgspec.json.decode(msgspec.json.encode(Settings()))
    variables = loading.SHORT_VARIABLES | dict.fromkeys(loading.TARGET_VARIABLES, "login.targets")
    for key, (named, default) in listed.items():
        section, name = key.split(".")
        assert set(re.findall(r"\w+", named)) == {variable for variable in variables if variables[variable] == key}
        if default.strip():
            assert tomllib.loads(f"value = {default.strip('` ')}")["value"] == defaults[section][name], key
        else:
            assert not defaults[section][name], key


def test_each_variable_that_the_source_reads_by_name_is_documented():
    source = "".join(path.read_text() for folder in ("commands", "core") for path in (ROOT / folder).rglob("*.py"))
    read = set(re.findall(r'(?:environ(?:ment)?(?:\.get\(|\[)|getenv\()"([A-Z_]+)"', source))
    assert "GATEKEEPER_CONFIG" in read
    assert [name for name in {*read, terminal.PASSWORD_VARIABLE} if f"`{name}`" not in page("settings")] == []


def test_each_command_is_listed_with_exactly_its_flags():
    shared = {flag for flag in cli.Parser()._option_string_actions if flag.startswith("--")}
    usages = re.findall(r"^\| `(gatekeeper(?: [a-z][a-z-]*)+)(.*?)` \|", page("commands"), re.M)
    listed = {command: shared | set(re.findall(r"--[\w-]+", rest)) for command, rest in usages}
    assert listed == flags_by_command(cli.parser_for(list(cli.COMMANDS)))
    assert [flag for flag in shared if f"`{flag}" not in page("commands")] == []


@pytest.mark.parametrize("section", apply_file.SECTIONS)
def test_each_key_of_the_apply_file_is_listed(section):
    [row] = re.findall(rf"^\| `\[\[{section}\]\]` (.*)", page("commands"), re.M)
    assert set(re.findall(r"`(\w+)`", row)) == set(tables.fields_of(apply_file.SECTIONS[section]))


def test_the_example_csv_can_be_read_and_has_every_column():
    [example] = re.findall(r"```csv\n(.*?)```", page("commands"), re.S)
    assert example.splitlines()[0].split(",") == [*user_table.REQUIRED, *user_table.OPTIONAL]
    assert user_table.read(example.encode(), "users.csv").rows[0].cells["username"] == "paulo"
