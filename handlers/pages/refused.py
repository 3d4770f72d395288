"""The page that another proxy shows in place of a web application which its visitor may not open."""

from html import escape

from gatekeeper.core.errors import Refusal
from gatekeeper.core.languages import Text
from gatekeeper.handlers.pages.locale import WithLocale

_STYLE = "font:1rem/1.5 system-ui,sans-serif;max-width:32rem;margin:4rem auto;padding:0 1rem"


def refused_page(handler: WithLocale, refusal: Refusal) -> str:
    """It stands at the application's address, so it loads nothing. One line of ASCII, for nginx gets it in a header."""

    def say(text: str) -> str:
        return escape(handler.say(text)).encode("ascii", "xmlcharrefreplace").decode()

    title, lines = say(Text("Not allowed")), [f"<small>{say(refusal.message)}</small>"]
    if handler.user is not None:
        who = say(Text("You are signed in as {username}.", username=handler.user.username))
        lines.insert(0, say(Text("Your account may not open that application. Ask your admin for access.")))
        lines.append(f'{who} <a href="{escape(handler.public_url)}/logout/">{say(Text("Sign out"))}</a>')
    return (
        f'<!doctype html><html lang="{handler.language}"><meta name="viewport" content="width=device-width">'
        f'<title>{title}</title><body style="{_STYLE}"><h1>{title}</h1><p>{"<p>".join(lines)}'
    )
