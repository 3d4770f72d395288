"""A real SMTP server on the test's own loop."""

import asyncio
import email
import email.policy
import logging
import re
from urllib.parse import quote

from aiosmtpd.smtp import SMTP, AuthResult

from tests.support.certificates import Certificates

LOGIN, MAIL_PASSWORD = "postie@example.org", "p@ss/w#rd of the mail server"
PUBLIC_URL = "https://gate.example.org"

logging.getLogger("mail.log").disabled = True  # aiosmtpd's, which would pass for the gateway's own


class _Rebuff(asyncio.Protocol):
    def __init__(self, greeting):
        self._greeting = greeting

    def connection_made(self, transport):
        if self._greeting:
            transport.write(f"{self._greeting}\r\n".encode())
        transport.close()


class MailServer:
    """`tls` is "starttls", "smtps" or "" for none. It takes mail only after a login, and over TLS if it has any."""

    def __init__(self, folder, tls="starttls", certified_for="127.0.0.1", days_left=1):
        self._tls, self.certificates = tls, Certificates(folder, certified_for, days_left)
        self.mails = []  # each with `recipients` as the envelope had them, and `source`
        self.logins = []  # each as whether it came encrypted
        self.connections = 0
        self.refused = {}  # answers to RCPT, by address
        self.needs_login = True
        self.mishaps = {}  # by step: its next answers. None drops the connection
        self.most_on_a_connection = 1000
        self.awake = asyncio.Event()  # while it is cleared, no mail is taken
        self.awake.set()

    async def listen(self, cleanup, port=0):
        context, loop = self.certificates.for_server(), asyncio.get_running_loop()
        starttls, sessions = self._tls == "starttls", []

        def session():
            self.connections += 1
            if self.mishaps.get("greeting"):
                return _Rebuff(self.mishaps["greeting"].pop(0))
            sessions.append(
                SMTP(
                    self,
                    hostname="mail.test",
                    tls_context=context if starttls else None,
                    require_starttls=starttls,
                    authenticator=self._authenticate,
                    auth_require_tls=starttls,
                    enable_SMTPUTF8=True,
                    loop=loop,
                )
            )
            return sessions[-1]

        self._server = await loop.create_server(
            session, "127.0.0.1", port, ssl=context if self._tls == "smtps" else None
        )
        self.port = self._server.sockets[0].getsockname()[1]
        cleanup.callback(lambda: [session.transport.abort() for session in sessions if session.transport])
        cleanup.callback(self.stop)
        return self

    def stop(self):
        self._server.close()

    def settings(self, password=MAIL_PASSWORD, **mail):
        """The sections for a gateway that sends through this server."""
        scheme = "smtps" if self._tls == "smtps" else "smtp"
        usual = {
            "url": f"{scheme}://{quote(LOGIN)}:{quote(password, safe='')}@127.0.0.1:{self.port}",
            "sender": "Olive growers <gate@example.org>",
            "ca_file": self.certificates.authority,
        }
        return {"mail": usual | mail, "server": {"public_url": PUBLIC_URL}}

    def _authenticate(self, server, session, envelope, mechanism, given):
        self.logins.append(server.transport.get_extra_info("ssl_object") is not None)
        is_right = (given.login, given.password) == (LOGIN.encode(), MAIL_PASSWORD.encode())
        echo = None if is_right else f"535 5.7.8 {given.password.decode()} is wrong"
        return AuthResult(success=is_right, handled=False, message=echo)

    def _mishap(self, step, server):
        if not self.mishaps.get(step):
            return None
        if (answer := self.mishaps[step].pop(0)) is None:
            server.transport.abort()
        return answer or "421 Gone"

    async def handle_MAIL(self, server, session, envelope, address, options):
        session.begun = getattr(session, "begun", 0) + 1
        if answer := self._mishap("MAIL", server):
            return answer
        if self.needs_login and not session.authenticated:
            return "530 5.7.0 Log in first"
        if session.begun > self.most_on_a_connection:
            return "421 4.7.0 That is enough for one connection"
        envelope.mail_from = address
        return "250 OK"

    async def handle_RCPT(self, server, session, envelope, address, options):
        await self.awake.wait()
        if answer := self._mishap("RCPT", server) or self.refused.get(address):
            return answer
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if answer := self._mishap("DATA", server):
            return answer
        mail = email.message_from_string(envelope.content.decode(), policy=email.policy.default)
        mail.sender, mail.recipients, mail.source = envelope.mail_from, envelope.rcpt_tos, envelope.content
        self.mails.append(mail)
        return "250 OK"


def path_in(mail, public_url=PUBLIC_URL):
    """Of its only link, which must begin with the public URL."""
    [link] = re.findall(r"https?://\S+", mail.get_content())
    assert link.startswith(f"{public_url}/")
    return link.removeprefix(public_url)
