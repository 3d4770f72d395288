"""Let's Encrypt's authority for tests, and a name server that gives 127.0.0.1 for every name. Both are on loopback."""

import http.client
import json
import socket
import ssl
import subprocess
from contextlib import ExitStack, contextmanager

from tests.support.certificates import Certificates
from tests.support.processes import environment, free_port, is_listening, listening, program, wait_for

DOMAIN = "farm.example.org"


class Pebble:
    """`https` is that section of a gateway's settings. `trust` is a client's context for what it issues."""

    def __init__(self, https, trust, log):
        self.https, self.trust, self._log = https, trust, log

    def count(self, what):
        return self._log.read_text().count(what)

    @property
    def orders(self):
        return self.count("POST /order-plz")

    def connect(self, port, domain=DOMAIN):
        """A connection to loopback that has checked the certificate for that name. It never connects again."""
        connection = http.client.HTTPConnection(domain, port)
        connection.auto_open = False
        connection.sock = self.trust.wrap_socket(
            socket.create_connection(("127.0.0.1", port), 30), server_hostname=domain
        )
        return connection


@contextmanager
def running(folder, life_seconds=90 * 86400):
    own = Certificates(folder)
    port, management, dns, dns_management, http_port = (free_port() for _ in range(5))
    config = {
        "listenAddress": f"127.0.0.1:{port}",
        "managementListenAddress": f"127.0.0.1:{management}",
        "certificate": own.certificate,
        "privateKey": own.key,
        "httpPort": http_port,
        "tlsPort": free_port(),
        "certificateValidityPeriod": life_seconds,
    }
    (folder / "pebble.json").write_text(json.dumps({"pebble": config}))
    names = [program("pebble-challtestsrv"), f"-dns01=127.0.0.1:{dns}", f"-management=127.0.0.1:{dns_management}"]
    names += ["-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6="]
    authority = [program("pebble"), f"-config={folder / 'pebble.json'}", f"-dnsserver=127.0.0.1:{dns}"]
    variables = environment(folder, PEBBLE_VA_NOSLEEP="1", PEBBLE_WFE_NONCEREJECT="0", PEBBLE_AUTHZREUSE="0")
    with ExitStack() as stack:
        log = stack.enter_context((folder / "pebble.log").open("w"))
        output = {"stdout": log, "stderr": subprocess.STDOUT, "env": variables}
        stack.enter_context(listening(dns_management, names, **output))
        process = stack.enter_context(listening(port, authority, **output))
        wait_for(lambda: is_listening(management), process)
        roots = http.client.HTTPSConnection("127.0.0.1", management, context=own.for_client())
        stack.callback(roots.close)
        roots.request("GET", "/roots/0")
        trust = ssl.create_default_context(cadata=roots.getresponse().read().decode())
        https = {"domain": DOMAIN, "directory": f"https://127.0.0.1:{port}/dir", "ca_file": own.authority}
        yield Pebble(https | {"http_port": http_port}, trust, folder / "pebble.log")
