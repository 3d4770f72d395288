"""What is broken just now, as this gateway sees it: for the overview, the API and the alerts."""

import time
from collections.abc import Iterator

from msgspec import Struct

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.view import View

LONGEST_BACKUP_SECONDS = 3600


class Trouble(Struct, frozen=True):
    id: str  # the same for as long as it lasts, and on every gateway
    title: str
    detail: str = ""  # for platform admins alone: it names addresses and paths
    since: float | None = None
    path: str = ""  # of its page in the console


def last_backup_at(view: View) -> float | None:
    """Of the automatic ones, into any gateway's folder."""
    return max((status.made_at for status in view.backup_statuses), default=0) or None


def troubles(gateway: Gateway, authority: Authority) -> list[Trouble]:
    return [*_of_services(gateway, authority), *(_of_gateway(gateway) if authority.platform else ())]


def _of_services(gateway: Gateway, authority: Authority) -> Iterator[Trouble]:
    for service in sorted(authority.visible(gateway.state.view.services), key=lambda service: service.name):
        if service.active and (check := gateway.meter.checks.get(service.id)) and check.problem:
            detail = f"The last check said: {check.problem}." if authority.platform else ""
            path = f"/admin/services/{service.id}/"
            yield Trouble(f"service {service.id}", f"{service.name} is down", detail, check.at, path)


def _of_gateway(gateway: Gateway) -> Iterator[Trouble]:
    view, settings, now = gateway.state.view, gateway.settings, time.time()
    if fault := gateway.state.fault or gateway.state.write_fault:
        yield Trouble("store", "Nothing can be stored", fault)
    if settings.backup.folder and (status := view.backup_statuses.get(str(settings.backup.path))):
        if status.error:
            yield Trouble("backup", "The backup failed", f"{status.error} It is tried again every hour.")
        elif status.started_at + LONGEST_BACKUP_SECONDS < now < status.lease_until:
            yield Trouble("backup", "The backup is stuck", f"Check the disk of {status.id}.", status.started_at)
    if (certificate := view.certificates.get(settings.https.certificate_id)) and certificate.error:
        detail = certificate.error
        if certificate.not_after:
            day = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(certificate.not_after))
            detail += f" The present one {'expires' if certificate.not_after > now else 'expired'} on {day}."
        yield Trouble("certificate", f"No new certificate could be had for {certificate.domain}", detail)
