"""Hands letters to the mail server. Only a gateway that sends one imports this."""

import asyncio
import html
import re
import ssl
from contextlib import suppress
from datetime import UTC, datetime
from email.header import Header
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import make_msgid, quote
from urllib.parse import urlsplit

import aiosmtplib

from gatekeeper.core.mail.letters import Letter
from gatekeeper.core.settings import logo, mail_url, mailbox
from gatekeeper.core.settings.schema import Settings
from gatekeeper.upstream.tls import client_context

_STATUS = re.compile(r"[245]\.\d{1,3}\.\d{1,3}\b")  # RFC 3463
_CLOSING = 421
_STYLE = "font-family: sans-serif; line-height: 1.5; overflow-wrap: anywhere"
_PLAIN = re.compile(r"(?!.*=\?)(?=.{0,68}$)[!-~]+( [!-~]+)*")  # fits a line, and no reader would decode or trim it
_OTHER_NAME, _OUT_OF_DATE = (62, 64), (9, 10)  # OpenSSL's X509_V_ERR codes


class NotSent(Exception):
    """Its text is for admins and the log. It never has the server's own words, which may quote a login or a link."""

    is_temporary = False


class ServerUnusable(NotSent):
    """No other letter would fare better just now."""


class Courier:
    """Keeps one connection, from its first letter until `hang_up`."""

    def __init__(self, settings: Settings) -> None:
        """Reads certificates from disk."""
        self._server = mail_url.parse(settings.mail.url)
        self._silence_seconds = settings.mail.silence_seconds
        sender_name, sender = mailbox.name_and_address(settings.mail.sender)
        self._site_name = settings.site.name.strip()
        self._sender_name = sender_name or self._site_name
        self._logo = logo.read(settings.site.logo) if settings.site.logo else None
        self._own_link = re.compile(rf"{re.escape(settings.server.public_url.rstrip('/'))}/\S*")
        self._sender = _with_ascii_domain(sender)
        self._own_name = _greeting_name(settings.server.public_url)
        self._client: aiosmtplib.SMTP | None = None
        try:
            self._tls = client_context(settings.mail.ca_file)
        except OSError:
            raise ServerUnusable("mail.ca_file cannot be read as certificates in PEM.") from None
        # This machine's server may do without TLS, so a check would keep nobody out. Few are certified as localhost.
        if self._server.encryption == "starttls if offered" and not (self._server.password or settings.mail.ca_file):
            self._tls.check_hostname, self._tls.verify_mode = False, ssl.CERT_NONE

    async def deliver(self, letter: Letter) -> None:
        recipient = _with_ascii_domain(letter.recipient)
        is_reused = self._client is not None
        client = self._client = self._client or await self._connect()
        is_ascii = f"{self._sender}{recipient}".isascii()
        try:
            message = self._compose(letter, recipient)
            await client.sendmail(self._sender, [recipient], message, mail_options=[] if is_ascii else ["SMTPUTF8"])
        except aiosmtplib.SMTPNotSupported:
            raise NotSent("The mail server takes only addresses in ASCII.") from None
        except (aiosmtplib.SMTPException, OSError) as caught:
            error = caught.recipients[0] if isinstance(caught, aiosmtplib.SMTPRecipientsRefused) else caught
            self.drop()
            # Servers take only so many mails on one connection.
            if is_reused and (isinstance(error, aiosmtplib.SMTPSenderRefused | ConnectionError) or _is_closing(error)):
                return await self.deliver(letter)
            # What is temporary may be this letter's alone, and must not keep the others back.
            is_general = isinstance(error, aiosmtplib.SMTPSenderRefused) and not _is_temporary(error)
            raise self._failure(error, ServerUnusable if is_general else NotSent) from None

    async def _connect(self) -> aiosmtplib.SMTP:
        server = self._server
        client = aiosmtplib.SMTP(
            hostname=server.host,
            port=server.port,
            local_hostname=self._own_name,
            timeout=self._silence_seconds,
            use_tls=server.encryption == "tls",
            start_tls=False,
            tls_context=self._tls,
        )
        self._client = client  # so that `drop` closes it, however this ends
        try:
            await client.connect()
            await client.ehlo()
            if server.encryption.startswith("starttls") and client.supports_extension("starttls"):
                await client.starttls()
            elif server.encryption == "starttls":
                raise ServerUnusable(
                    "The mail server offers no STARTTLS, so nothing was sent to it. Use its port 587, or smtps://. "
                    "For a relay on a network that you trust, add ?starttls=no to mail.url."
                )
            if server.username:
                await self._log_in(client)
        except (aiosmtplib.SMTPException, OSError, ServerUnusable) as error:
            self.drop()
            raise (error if isinstance(error, ServerUnusable) else self._failure(error, ServerUnusable)) from None
        return client

    async def _log_in(self, client: aiosmtplib.SMTP) -> None:
        await client.ehlo()  # again: what a server offered before STARTTLS does not count
        if not client.supported_auth_methods:
            raise ServerUnusable("The mail server offers no login by password, but mail.url has one.")
        await client.login(self._server.username, self._server.password)

    def _failure(self, error: Exception, kind: type[NotSent]) -> NotSent:
        failure = kind(self._in_words(error))
        failure.is_temporary = _is_temporary(error)
        return failure

    def _in_words(self, error: Exception) -> str:
        begins_with_tls = self._server.encryption == "tls"
        match _tls_fault(error) or error:
            case ssl.SSLCertVerificationError() as fault:
                return self._about_certificate(fault.verify_code)
            case ssl.SSLError(reason="WRONG_VERSION_NUMBER" | "RECORD_LAYER_FAILURE") if begins_with_tls:
                return "TLS with the mail server failed: this port begins without it. Write smtp:// in mail.url."
            case ssl.SSLError():
                return "TLS with the mail server failed. It must offer TLS 1.2 or 1.3, and need no client certificate."
            case aiosmtplib.SMTPRecipientRefused() as refusal:
                return f"The mail server refused this recipient ({_codes(refusal)})."
            case aiosmtplib.SMTPDataError() as refusal:
                return f"The mail server refused this mail ({_codes(refusal)})."
            case aiosmtplib.SMTPSenderRefused() as refusal if not _is_temporary(refusal):
                return f"The mail server refused mail.sender, or wants a login ({_codes(refusal)})."
            case aiosmtplib.SMTPAuthenticationError() as refusal if not _is_temporary(refusal):
                return f"The mail server refused the user and password of mail.url ({_codes(refusal)})."
            case aiosmtplib.SMTPResponseException() as refusal:
                return f"The mail server turned the gateway away ({_codes(refusal)})."
            case aiosmtplib.SMTPConnectTimeoutError() if not begins_with_tls:
                return "The mail server did not answer in time (mail.silence_seconds). Port 465 needs smtps://."
            case TimeoutError():
                return "The mail server did not answer in time (mail.silence_seconds)."
            case aiosmtplib.SMTPConnectError():
                return "The mail server cannot be reached. See the host and the port in mail.url."
        return "The mail server broke off the connection."

    def _about_certificate(self, code: int) -> str:
        problem = "is not trusted. Name its authority in mail.ca_file."
        if code in _OTHER_NAME:
            problem = "is for another name. Write the name that it is for in mail.url."
        elif code in _OUT_OF_DATE:
            problem = "has expired, or is not valid yet. Renew it, or set this machine's clock."
        if self._server.encryption == "starttls if offered":
            problem += " On this machine you can also add ?starttls=no to mail.url."
        return f"The mail server's certificate {problem}"

    def _compose(self, letter: Letter, recipient: str) -> bytes:
        # EmailMessage would drop or add spaces where it folds these, and decode what looks like an encoded word.
        name = _header_text(self._sender_name, is_name=True)
        head = (
            f"From: {name}\r\n <{self._sender}>" if name else f"From: {self._sender}",
            f"To: {recipient}",
            f"Subject: {_header_text(letter.subject)}",
            f"Message-ID: {make_msgid(domain=self._sender.rpartition('@')[2])}",
        )
        message = EmailMessage(SMTP)
        message["Date"] = datetime.now(UTC)
        message["Auto-Submitted"] = "auto-generated"  # RFC 3834: no out-of-office replies
        text = "\n\n".join((*letter.paragraphs, self._site_name) if self._site_name else letter.paragraphs)
        # Where it can, the link stays whole even in the mail's source.
        is_plain = text.isascii() and max(map(len, letter.paragraphs)) < 998
        message.set_content(text, cte="7bit" if is_plain else "quoted-printable")
        if self._logo and self._logo.suits_mail:
            message.make_alternative()
            message.attach(self._with_logo(letter, self._logo))
        message["Content-Language"] = letter.language
        return "".join(f"{line}\r\n" for line in head).encode() + message.as_bytes()

    def _with_logo(self, letter: Letter, picture: logo.Logo) -> EmailMessage:
        """The logo travels in the mail. One that is fetched would tell who has opened it, and when."""
        part, content_id = EmailMessage(SMTP), make_msgid(domain="logo.invalid")
        lines = [f'<img src="cid:{content_id[1:-1]}" alt="" height="64">']
        for paragraph in letter.paragraphs:
            text = html.escape(paragraph)
            lines.append(f'<a href="{text}">{text}</a>' if self._own_link.fullmatch(paragraph) else text)
        if self._site_name:
            lines.append(f"<b>{html.escape(self._site_name)}</b>")
        body = "".join(f"<p>{line}</p>\n" for line in lines)
        page = f'<!doctype html>\n<html lang="{letter.language}"><body style="{_STYLE}">\n{body}</body></html>'
        part.set_content(page, subtype="html", cte="quoted-printable")
        part.add_related(picture.content, "image", picture.subtype, cid=content_id, disposition="inline")
        part.set_param("type", "text/html")  # RFC 2387
        return part

    async def hang_up(self) -> None:
        if self._client:
            with suppress(aiosmtplib.SMTPException, OSError):
                async with asyncio.timeout(1):
                    await self._client.quit()
        self.drop()

    def drop(self) -> None:
        if self._client:
            self._client.close()
        self._client = None


def _with_ascii_domain(address: str) -> str:
    name, _, domain = address.rpartition("@")
    with suppress(UnicodeError):
        if mailbox.is_address(address) and mailbox.is_address(spelled := f"{name}@{mailbox.ascii_domain(domain)}"):
            return spelled
    raise NotSent("This is not an address that mail can be sent to.")


def _header_text(text: str, is_name: bool = False) -> str:
    """As it is, or in encoded words (RFC 2047) that hold its spaces too."""
    text = mailbox.NOT_IN_HEADERS.sub(" ", text).strip(" ")
    if not _PLAIN.fullmatch(text):
        return text and Header(text, "utf-8", header_name="Subject").encode(maxlinelen=76, linesep="\r\n")
    return f'"{quote(text)}"' if is_name else text


def _greeting_name(public_url: str) -> str:
    """RFC 5321, 4.1.3: an IP address goes in brackets."""
    host = (urlsplit(public_url).hostname or "localhost").encode("idna").decode()
    return f"[IPv6:{host}]" if ":" in host else f"[{host}]" if host.replace(".", "").isdecimal() else host


def _is_closing(error: Exception) -> bool:
    return isinstance(error, aiosmtplib.SMTPResponseException) and error.code == _CLOSING


def _codes(error: aiosmtplib.SMTPResponseException) -> str:
    status = _STATUS.match(error.message)
    return f"{error.code} {status[0]}" if status else str(error.code)


def _is_temporary(error: Exception) -> bool:
    """A 4xx answer, or a connection that was refused, dropped or silent. A fault of TLS needs an admin."""
    if isinstance(error, aiosmtplib.SMTPResponseException):
        return 400 <= error.code < 500
    return isinstance(error, OSError) and not _tls_fault(error)


def _tls_fault(error: BaseException | None) -> ssl.SSLError | None:
    while error and not isinstance(error, ssl.SSLError):
        error = error.__cause__
    return error if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError) else None
