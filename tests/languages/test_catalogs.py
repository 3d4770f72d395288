"""The catalogs agree with the source, and the source marks what ordinary users read."""

import ast
import re
import subprocess
import sys
from string import Formatter
from typing import get_args, get_type_hints

import pytest

import update_catalogs
from gatekeeper.core import languages
from gatekeeper.core.errors import Invalid
from gatekeeper.core.languages import Text, durations, translate
from gatekeeper.core.settings.schema import MailSettings
from tests.support.processes import ROOT
from update_catalogs import TRANSLATED, forms

each_language = pytest.mark.parametrize("language", TRANSLATED)


@pytest.fixture(scope="module")
def marked():
    return {message.id for message in update_catalogs.marked() if message.id}


def placeholders(text):
    return {name for _, name, _, _ in Formatter().parse(text) if name is not None}


@each_language
def test_a_catalog_has_just_the_texts_of_the_source_all_translated_and_compiled(language, marked):
    catalog = update_catalogs.read(language)
    assert {message.id for message in catalog if message.id} == marked, "Run make translations."
    assert update_catalogs.unfinished(catalog) == []
    assert (languages.FOLDER / f"{language}.mo").read_bytes() == update_catalogs.compiled(catalog), "Compile it."


@each_language
def test_a_translation_has_the_placeholders_and_the_forms_that_it_needs(language):
    catalog = update_catalogs.read(language)
    for message in filter(lambda message: message.id, catalog):
        wanted = placeholders(forms(message.id)[-1])
        assert len(forms(message.string)) == (catalog.num_plurals if message.pluralizable else 1), message.id
        for form in forms(message.string):
            assert placeholders(form) == wanted, form
            assert not re.search(r"\{\w+[!:]", form), form  # which would format a value the English way
            assert form not in forms(message.id) or len(re.sub(r"\{\w+\},?", "", form).split()) < 3, form


def test_the_catalogs_the_switch_and_the_setting_have_the_same_languages():
    assert {path.stem for path in languages.FOLDER.glob("*.[mp]o")} == set(TRANSLATED)
    assert set(get_args(get_type_hints(MailSettings)["language"])) == set(languages.NAMES)


@pytest.mark.parametrize(
    ("language", "minutes", "words"),
    [
        ("pl", 1, "za 1 minutę."),
        ("pl", 2, "za 2 minuty."),
        ("pl", 12, "za 12 minut."),
        ("pl", 22, "za 22 minuty."),
        ("de", 3 * 24 * 60, "in 3 Tagen"),
        ("fr", 1, "dans 1 minute."),
        ("el", 10, "σε 10 λεπτά."),
        ("en", 10, "in 10 minutes."),
    ],
)
def test_a_number_takes_its_own_form(language, minutes, words):
    assert words in translate(durations.try_again(minutes * 60), language)


@pytest.mark.parametrize(
    ("header", "language"),
    [
        ("el-GR,el;q=0.9,en;q=0.8", "el"),
        ("sv, DE-at ; q=0.7, en;q=0.3", "de"),
        ("en;q=0.5,pl", "pl"),
        ("nl,fr", "nl"),
        ("fr;q=0", ""),
        ("fr;q=nan,it;q=0.1", "it"),
        ("*", ""),
        ("../el,\xff;;q=", ""),
        ("", ""),
    ],
)
def test_the_browsers_best_language_wins(header, language):
    assert languages.best_for(header) == language


def test_what_a_user_wrote_is_neither_translated_nor_formatted():
    assert translate(Text("Leave {tenant}?", tenant="Cancel"), "de") == "Cancel verlassen?"
    assert translate(Text("Leave {tenant}?", tenant="{tenant.x}"), "de") == "{tenant.x} verlassen?"
    assert translate("Cancel", "de") == "Cancel"


def test_a_refusal_stays_plain_english_until_it_is_shown():
    refusal = Invalid.field("password", Text("Enter your password."))
    assert {type(refusal.message), type(refusal.fields["password"])} == {str}
    assert refusal.in_language(refusal.message, "nl") == "Vul uw wachtwoord in."


def test_no_catalog_is_loaded_before_it_is_used():
    code = (
        "import sys; opened = []\n"
        "sys.addaudithook(lambda event, args: event == 'open' and opened.append(str(args[0])))\n"
        "import gatekeeper.handlers.application\n"
        "from gatekeeper.core.languages import Text, translate\n"
        "translate(Text('Cancel'), 'en'); translate(Text('Cancel'), 'pl'); translate(Text('Done'), 'pl')\n"
        "print([path[-5:] for path in opened if path.endswith(('.mo', '.po'))], 'babel' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "['pl.mo'] False\n"


# Where a sentence is only for admins, programs or the audit trail: a module, or a function or class in it.
ENGLISH_ONLY = {
    "core/auth": {
        *("apps_cookie", "basic", "credentials", "keys", "key_pairs", "tokens", "separate", "oidc_server"),
        *("links.for_password", "links.on_request", "links._why_not_on_request", "links.why_no_mail"),
        *("invitations.for_guest", "invitations._issue"),
        *("invitations.create", "sessions.log_out", "sessions._begin", "sign_in._why_locked_out", "sign_in._failed"),
        *("passkeys._reading", "provider._describe", "provider._checked", "provider.person"),
        *("provider._redeem", "provider._get", "provider._exchange"),
    },
    "handlers/pages": {"console", "edits", "passkeys.ResetPasskeys", "provider.ResetLink"},
}
NOT_SHOWN = ("Text", "Plural", "_refused", "about_user")  # as the calls that take them
SENTENCE = re.compile(r"[A-Z{].* .*[.?]")


def sentences(node, module, exempt):
    match node:
        case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef() if f"{module}.{node.name}" in exempt:
            return
        case ast.Expr(ast.Constant()) | ast.keyword("cause") | ast.Assign([ast.Name("cause")]):
            return
        case ast.Call(ast.Name(name) | ast.Attribute(_, name)) if name in NOT_SHOWN:
            return
        case ast.Call(ast.Name("Unproven"), [message, *_]):
            yield from sentences(message, module, exempt)
        case ast.JoinedStr() | ast.Constant(str()):
            text = "".join(
                getattr(part, "value", "") if isinstance(part, ast.Constant) else "{}"
                for part in getattr(node, "values", [node])
            )
            yield from [text] * bool(SENTENCE.fullmatch(text))
        case _:
            for child in ast.iter_child_nodes(node):
                yield from sentences(child, module, exempt)


def test_no_sentence_of_signing_in_or_of_the_account_is_left_unmarked():
    """Also those that are too rare for the tour of the pages to meet."""
    found = [
        text
        for folder, exempt in ENGLISH_ONLY.items()
        for path in sorted((ROOT / folder).rglob("*.py"))
        if exempt.isdisjoint(path.relative_to(ROOT).with_suffix("").parts)
        for text in sentences(ast.parse(path.read_text()), path.stem, exempt)
    ]
    assert found == [
        "This account needs a one-time code. Type it straight after the password, or send it as 'otp'.",  # API only
        "Welcome, {}.",  # in the console
    ]
