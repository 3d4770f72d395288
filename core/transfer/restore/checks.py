"""What needs a look after a restore. To say more, add a function to `CHECKS`."""

from collections.abc import Callable, Iterator

from gatekeeper.core.farms import farmcalendar
from gatekeeper.core.transfer.restore.carry_over import CarryOver
from gatekeeper.stores.records import ClientSecret, IdTokenKey, Tenant, User

HIDDEN_PAGE = "/admin/catalog/hidden/"


def _kept_owners(restored: CarryOver) -> Iterator[str]:
    def is_gone(owner: object) -> bool:
        tenant_id, user_id = getattr(owner, "tenant_id", None), getattr(owner, "user_id", None)
        return bool(tenant_id or user_id) and not (restored.has(Tenant, tenant_id) or restored.has(User, user_id))

    if restored.kept:
        yield f"Owners kept from the replaced store, being newer than the backup's: {len(restored.kept):,}."
    if gone := sum(map(is_gone, restored.kept)):
        yield f"Of those, owners whom the backup lacks: {gone:,}. Their records are hidden until you assign them."
    if restored.dropped:
        yield (
            f"Owners left out, being deleted since the backup: {restored.dropped:,}. "
            "If you restore their service too, assign their records on its policy page."
        )
    if restored.overruled:
        yield (
            f"Records to which the replaced store gave another owner: {restored.overruled:,}. "
            "That store did not follow on from the backup, so the backup's owners count."
        )


def _services(restored: CarryOver) -> Iterator[str]:
    for before, now in restored.services():
        if now is None and (owners := restored.serviceless[before.id]):
            yield f"The backup lacks {before.name}, so its policy and its owners ({owners:,}) are gone. Set it up anew."
        if now and before.policy and not now.policy:
            yield f"The policy of {now.name} is off in the backup, so tenants see each other's records. Turn it on."
        if now and before.private_materials and not now.private_materials:
            yield f"In the backup, tenants share their materials in {now.name}. Make them private again."


def _tenants(restored: CarryOver) -> Iterator[str]:
    for before, now in restored.tenants():
        if now and before.farms_apart and not now.farms_apart:
            yield f"In the backup, the members of {now.name} see each other's records. Keep its farms apart again."


def _records_since(restored: CarryOver) -> Iterator[str]:
    for service in () if restored.is_later else restored.saved_services():
        if service.policy:
            page = f"/admin/services/{service.id}/policy/"
            yield f"What {service.name} has gained since the backup may have no owner, and is then hidden. See {page}"


def _doubts(restored: CarryOver) -> Iterator[str]:
    if not set(restored.doubted).isdisjoint(farmcalendar.MATERIAL_COLLECTIONS):
        yield f"Fertilizers and pesticides newer than the backup are hidden if they have no owner. See {HIDDEN_PAGE}"
    if farmcalendar.FARMS in restored.doubted:
        yield "Farms and assets newer than the backup do not go to catalog.default_tenant. Assign those with no owner."
        if not restored.is_later:
            yield "Activities do not say how new they are: catalog.default_tenant gets all with no parcel and no owner."


def _clients(restored: CarryOver) -> Iterator[str]:
    for client in restored.clients():
        if client.id in restored.may_be_outdated(ClientSecret):
            yield f"{client.name} has the backup's client secret. If that was replaced since, replace it again."
        elif not (restored.is_later or restored.has(ClientSecret, client.id)):
            yield f"{client.name} has no client secret in the backup. If it was given one since, make a new one."
    if restored.may_be_outdated(IdTokenKey):
        yield "ID tokens have the backup's key. If that was revoked since: gatekeeper keys rotate --id-tokens --revoke"


def _erased(restored: CarryOver) -> Iterator[str]:
    again = "Erase each again: gatekeeper user erase NAME --yes"
    if restored.erased:
        yield f"Erased users who are back, with all their access: {', '.join(sorted(restored.erased))}. {again}"
    elif not restored.is_later:
        yield f"Any users who were erased after the backup are back. {again}"


CHECKS: list[Callable[[CarryOver], Iterator[str]]] = [
    _erased,
    _kept_owners,
    _services,
    _tenants,
    _records_since,
    _doubts,
    _clients,
]


def lines(restored: CarryOver) -> list[str]:
    return [line for check in CHECKS for line in check(restored)]
