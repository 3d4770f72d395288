"""A tenant leaves: its records in every service are downloaded, and then deleted.

The store notes a checksum of each record that a complete download had.
Its last file has a code, without which nothing is deleted.
"""

import asyncio
import hmac
import secrets
import time
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import closing, contextmanager, suppress

import msgspec

from gatekeeper.core.access.callers import caller_for
from gatekeeper.core.access.sight import Home
from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.directory.authority import Authority, is_offered
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import BadGateway, Invalid, Refusal, Unavailable
from gatekeeper.core.farms.judge import Judge
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.leaving.archive import Archive
from gatekeeper.core.leaving.calendar import CalendarRecords
from gatekeeper.core.leaving.report import CollectionCount, DepartureReport, StayingRecord
from gatekeeper.core.leaving.tenant_records import CHECKSUM_BYTES, Key, TenantRecords, checksum
from gatekeeper.core.leaving.under_policy import PolicyRecords
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.view import View
from gatekeeper.core.owners.ids import tags
from gatekeeper.stores.records import Departure, Service, Tenant

LAST_FILE = "README.txt"
_UNFETCHED = bytes(CHECKSUM_BYTES)  # in place of a content's checksum
_EDITED = "It has changed since the download. Download again."
_NOTHING_DELETED = "Nothing was deleted. Try again when it is back."
_NOT_DOWNLOADED = "The download could not fetch it."
_README = """The records of {name} ({code}), a folder for each service.

contents.json counts them, and names those that could not be fetched or cannot be deleted.
What a service works out from these records, or keeps outside its policy's collections, is not here.
Neither are records that have no owner.

{ending}
"""


def _tenant(view: View, actor: Actor, tenant_id: str) -> Tenant:
    authority = Authority(view, actor)
    authority.require_platform("download or delete a tenant's records")
    return authority.find(view.tenants, tenant_id)


@contextmanager
def _asking(service: Service, outcome: str) -> Iterator[None]:
    try:
        yield
    except BadGateway as error:
        cause = (error.cause or error.message).rstrip(".")
        raise BadGateway(f"{service.name} failed: {cause}. {outcome}", status=error.status, code=error.code) from error


async def _find_records(gateway: Gateway, actor: Actor, tenant_id: str) -> list[TenantRecords]:
    """FarmCalendar's comes last, for the others' records may be placed on its farms."""
    await gateway.state.catch_up()
    view = gateway.state.view
    tenant, admin = _tenant(view, actor, tenant_id), view.users[actor.user_id or ""]
    services = sorted(view.services, key=lambda service: service.name)
    found: list[TenantRecords] = [
        PolicyRecords(gateway, service, tenant.id, admin)
        for service in services
        if service.id != FARM_CALENDAR and (service.policy or tenant.id in view.holdings.tenant_ids(service.id))
    ]
    if gateway.catalog.source() or view.farms.where(tenant_id=tenant.id):
        calendar = view.services[FARM_CALENDAR]
        judge = Judge(gateway.catalog, gateway.callers, calendar, lambda: caller_for(view, admin))
        found.append(CalendarRecords(gateway, calendar, tenant.id, judge))
    for records in found:
        with _asking(records.service, _NOTHING_DELETED):
            await records.find()
    return found


async def _report(view: View, tenant_id: str, found: list[TenantRecords]) -> DepartureReport:
    report = DepartureReport([], [], [])
    for records in found:
        name, staying = records.service.name, Counter[str]()
        async for some in in_slices(list(records.unfetched | records.kept)):
            for key in some:
                staying[key[0]] += 1
                reason, is_fetched = records.why_it_stays(key), key not in records.unfetched
                report.staying.append(StayingRecord(name, key[0], tags.bare(key[1]), reason, is_fetched))
        for collection, ids in sorted(records.own.items()):
            report.collections.append(
                CollectionCount(name, collection, len(ids), staying[collection], records.deleted[collection])
            )
    for service in view.services:
        in_use = view.routes.where(service_id=service.id) or service.browser
        if in_use and is_offered(service, tenant_id) and not (service.policy or service.id == FARM_CALENDAR):
            report.without_policy.append(service.name)
    return report


async def count_records(gateway: Gateway, actor: Actor, tenant_id: str) -> DepartureReport:
    """What there is now."""
    return await _report(gateway.state.view, tenant_id, await _find_records(gateway, actor, tenant_id))


def _id_checksum(records: TenantRecords, key: Key) -> bytes:
    return checksum(" ".join((records.service.id, *key)).encode())


async def download(gateway: Gateway, actor: Actor, tenant_id: str) -> AsyncGenerator[bytes, None]:
    """A zip file. Every service has been asked before its first piece. After a later failure it cannot be opened."""
    await gateway.state.catch_up()
    tenant = _tenant(gateway.state.view, actor, tenant_id)
    found = await _find_records(gateway, actor, tenant_id)
    with closing(Archive()) as archive:
        async for data in _zipped(gateway, actor, tenant, found, archive):
            if data:
                yield data


def _homes(view: View, tenant_id: str, service: Service) -> set[Home]:
    """For farmers' lists of readers. FarmCalendar has a record of every place, and another service may have."""
    if service.id != FARM_CALENDAR:
        return {Home(tenant_id, "")}
    farms = view.farms.where(tenant_id=tenant_id)
    parcels = (parcel for farm in farms for parcel in view.parcels_on(farm.id))
    return {Home(tenant_id, farm.id) for farm in farms} | {Home(tenant_id, one.farm_id, one.id) for one in parcels}


async def _zipped(
    gateway: Gateway, actor: Actor, tenant: Tenant, found: list[TenantRecords], archive: Archive
) -> AsyncIterator[bytes]:
    view, tenant_id, sums = gateway.state.view, tenant.id, bytearray()
    await gateway.state.change(actor, entries.for_tenant, "tenant.download_begun", tenant.id, tenant.code)
    for records in found:
        if any(records.own.values()):
            homes = _homes(view, tenant_id, records.service)
            gateway.read_log.note(view.users[actor.user_id or ""], False, records.service.id, homes)
        with _asking(records.service, "The download is not complete."):
            async for piece in records.contents():
                yield await archive.add(f"{records.service.code}/{piece.file}", piece.data)
        async for some in in_slices(records.keys()):
            sums += b"".join(_id_checksum(records, key) + records.checksums.get(key, _UNFETCHED) for key in some)
    report, code = await _report(view, tenant_id, found), "-".join(secrets.token_hex(2) for _ in range(3))
    yield await archive.add("contents.json", await asyncio.to_thread(msgspec.json.format, msgspec.json.encode(report)))

    def note(draft: Draft) -> str:
        count = sum(one.records for one in report.collections) - sum(len(records.unfetched) for records in found)
        entries.for_tenant(draft, "tenant.records_downloaded", tenant.id, tenant.code, f"Records: {count:,}.")
        if _tenant(draft, actor, tenant_id).active or tenant.active:
            return "The tenant was still at work. To delete its records, disable it and download them again."
        draft.put(Departure(id=tenant.id, downloaded_at=time.time(), code_hash=digest(code), checksums=bytes(sums)))
        return f"The code for deleting these records: {code}"

    ending = await gateway.state.change(actor, note)
    yield await archive.add(LAST_FILE, _README.format(name=tenant.name, code=tenant.code, ending=ending).encode())
    yield await archive.finish()


async def delete(gateway: Gateway, actor: Actor, tenant_id: str, code: str) -> DepartureReport:
    """Those that are as the download had them. It may be run again, with the same code."""
    state, code_hash = gateway.state, digest(code.strip().lower())

    def confirm() -> Departure:
        state.require_store()
        departure = state.view.departures.get(tenant_id)
        if _tenant(state.view, actor, tenant_id).active or departure is None:
            raise Refusal("First disable the tenant, and then download its records.", status=409, code="not_downloaded")
        if not hmac.compare_digest(departure.code_hash, code_hash):
            raise Invalid.field("code", f"That is not the code in {LAST_FILE} of the latest download.")
        return departure

    await state.catch_up()
    checksums, tenant = confirm().checksums, state.view.tenants[tenant_id]
    found = await _find_records(gateway, actor, tenant_id)
    await _compare_with_download(found, checksums)
    await state.change(actor, entries.for_tenant, "tenant.deletion_begun", tenant.id, tenant.code)
    is_complete = False
    try:
        for records in found:
            with _asking(records.service, "The deletion stopped there. Run it again, with the same code."):
                await records.delete(confirm)
        is_complete = True
    finally:
        count, left = sum(one.deleted.total() for one in found), sum(len(one.kept | one.unfetched) for one in found)
        detail = f"Deleted: {count:,}. " + (f"Left: {left:,}." if is_complete else "It stopped before the end.")
        with suppress(Unavailable):
            await state.change(actor, entries.for_tenant, "tenant.records_deleted", tenant.id, tenant.code, detail)
    return await _report(state.view, tenant_id, found)


async def _compare_with_download(found: list[TenantRecords], checksums: bytes) -> None:
    """Fetches every record again. One that is not as it was downloaded stays, and a new one stops the deletion."""
    known: dict[bytes, bytes] = {}  # each content's checksum, by that of its id
    size = CHECKSUM_BYTES
    async for starts in in_slices(range(0, len(checksums), 2 * size)):
        known |= {checksums[at : at + size]: checksums[at + size : at + 2 * size] for at in starts}
    for records in found:
        with _asking(records.service, _NOTHING_DELETED):
            async for _ in records.contents():
                pass
        async for some in in_slices(records.keys()):
            for key in some:
                if (content := known.get(_id_checksum(records, key))) is None:
                    message = f"{records.service.name} has records in {key[0]} that the download lacks. Download again."
                    raise Refusal(message, status=409, code="not_downloaded")
                if content == _UNFETCHED:
                    records.unfetched.setdefault(key, _NOT_DOWNLOADED)
                elif content != records.checksums.get(key):
                    records.kept.setdefault(key, _EDITED)
        records.keep_what_is_used()
