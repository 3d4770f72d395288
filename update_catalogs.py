"""Brings the gettext catalogs in core/languages up to date with the source, and compiles them: `make translations`."""

import io
import sys
from pathlib import Path

from babel.messages import Catalog, extract, mofile, pofile
from tornado.template import Loader

from gatekeeper.core.languages import ENGLISH, FOLDER, NAMES

ROOT = Path(__file__).parent
TRANSLATED = [language for language in NAMES if language != ENGLISH]
MARKS = {"Text": (1,), "Plural": (1, 2), "_": (1,), "_n": (1, 2)}  # the last two are the templates' names for them


def sources():
    """Python code. A template is read as the code that Tornado makes of it."""
    for folder in ("core", "handlers"):
        yield from (path.read_text("utf-8") for path in sorted((ROOT / folder).rglob("*.py")))
    loader = Loader(str(ROOT / "templates"))
    for path in sorted((ROOT / "templates").rglob("*.html")):
        yield loader.load(path.relative_to(loader.root).as_posix()).code


def marked():
    """The texts that the source marks, as a catalog with no translations."""
    catalog = Catalog()
    for code in sources():
        if any(f"{mark}(" in code for mark in MARKS):
            for _, message, *_ in extract.extract("python", io.BytesIO(code.encode()), MARKS):
                catalog.add(message)
    return catalog


def read(language):
    with (FOLDER / f"{language}.po").open("rb") as file:
        return pofile.read_po(file, abort_invalid=True)


def compiled(catalog):
    file = io.BytesIO()
    mofile.write_mo(file, catalog)
    return file.getvalue()


def unfinished(catalog):
    return [message.id for message in catalog if message.id and (message.fuzzy or not all(forms(message.string)))]


def forms(text):
    return (text,) if isinstance(text, str) else tuple(text)


def main():
    template, left = marked(), 0
    for language in TRANSLATED:
        catalog = read(language)
        catalog.update(template, update_creation_date=False)
        with (FOLDER / f"{language}.po").open("wb") as file:
            pofile.write_po(file, catalog, width=None, sort_output=True, ignore_obsolete=True)
        (FOLDER / f"{language}.mo").write_bytes(compiled(read(language)))
        for text in unfinished(read(language)):
            left += 1
            print(f"{language}.po: translate, or check and take away the mark 'fuzzy': {text}")
    return bool(left)


if __name__ == "__main__":
    sys.exit(main())
