"""Lost answers, and restores of the gateway or of the calendar."""

import copy

from gatekeeper.core.transfer import backup
from tests.support import meddling
from tests.wall.model import ASSETS, FARMS, MATERIALS, NOBODY, SHARED, Write

MADE = [FARMS, *SHARED, *MATERIALS, "FarmCrops", "Observations"]  # with no parcel, so the answer gives the owner
DIRECTORY = ("tenants", "users", "guests", "groups", "roles", "grants", "shares", "apart")


class Mishaps:
    def __init__(self, traffic, folder):
        self.traffic, self.stage, self.model = traffic, traffic.stage, traffic.model
        self.pick = traffic.pick
        self.file = folder / "saved"

    def creation(self):
        """A user, a create that they may make, and its body."""
        for _ in range(10):
            user, write = self.traffic.caller("add"), Write("add", self.pick(MADE))
            if not self.traffic.refusal(user, "add") and self.model.allows(user, write):
                break
        return user, write, {"json": self.stage.bare_fields(write.collection)}

    async def create(self):
        user, write, options = self.creation()
        await self.traffic.check_write(user, "POST", write, options)
        return write.collection

    async def look_at(self, *collections):
        for collection in collections:
            for _ in range(2):
                await self.traffic.read_list(self.traffic.caller("view"), collection)

    async def lose_answer(self):
        model, (user, write, options) = self.model, self.creation()
        if self.traffic.refusal(user, "add") or not model.allows(user, write):
            return
        before, status = set(model.records), self.pick([500, 504, None])
        meddling.spoil_once(self.stage, "POST", f"{write.collection}/", status)
        answer = await self.stage.clients[user].post(f"{write.collection}/", **options)
        assert answer.status == (status or 502), answer.text
        self.stage.follow()
        [made], maker = model.records.keys() - before, model.placing(user, write)[0]
        is_members = maker in model.apart and write.collection != FARMS
        is_private = model.private_materials and write.collection in MATERIALS
        if maker and (is_private or (model.default_tenant and (model.default_tenant != maker or is_members))):
            model.owners[made] = NOBODY
        self.stage.note(f"{user} made {made} in {write.collection}, and got {answer.status}")
        await self.look_at(write.collection)
        await self.stage.close_doubts()
        await self.stage.adopt()
        await self.look_at(write.collection)

    async def restore_gateway(self):
        """Over the store as it is, or over one that has lost its owners."""
        stage, model, state = self.stage, self.model, self.stage.running.gateway.state
        await stage.sync()
        await backup.write(state.store, self.file)
        saved, clients, forgets = copy.deepcopy(model), dict(stage.clients), stage.chance(0.4)
        if stage.chance(0.3):
            stage.watched = await stage.add_user(await stage.add_tenant(), "tenant_admin")
        touched = [await self.create() for _ in range(3)]
        stage.plant(self.pick(MATERIALS))
        if stage.chance(0.3):
            await stage.delete_tenant()
            model.end_shares()
        if forgets:
            await stage.change(lambda draft: draft.delete(*draft.ownerships, *draft.farms))
            model.owners, model.made = saved.owners, saved.made
        several = len(model.tenants | saved.tenants) > 1 or model.apart or saved.apart
        await backup.restore(state.store, backup.read(self.file), True, bool(model.default_tenant))
        await state.catch_up()

        saved.shares = {i: share for i, share in saved.shares.items() if model.shares.get(i) == share and not forgets}
        for name in DIRECTORY:
            setattr(model, name, getattr(saved, name))
        model.offered_to, stage.clients, stage.watched = saved.offered_to, clients, stage.root
        doubted = [*MATERIALS * model.private_materials, *(FARMS, *ASSETS) * bool(model.default_tenant and several)]
        for record in model.records.values():
            if record.id not in saved.records and record.collection in doubted:
                adopter = model.default_tenant if record.collection == FARMS and not forgets else None
                model.owners[record.id] = model.owners.get(record.id) or adopter or NOBODY
                model.unadoptable.add(record.id)
        stage.note(f"restored the gateway, {'without' if forgets else 'with'} the newer owners")
        await stage.sync()
        await self.look_at(*touched)

    async def restore_calendar(self):
        """What was deleted returns, and what was made is gone."""
        stage, model = self.stage, self.model
        rows, touched = copy.deepcopy(stage.records.rows), [await self.create()]
        for collection in (self.pick(MATERIALS), self.pick(MADE)):
            if doomed := self.pick(i for i in stage.ids(collection) if i in rows and not model.records[i].place):
                owner, notes = model.owners.get(doomed), (model.made, model.homes)
                is_kept = model.default_tenant and (
                    model.default_tenant != owner or any(doomed in one for one in notes)
                )
                await self.traffic.check_write(stage.root, "DELETE", Write("delete", collection, doomed), {})
                if collection not in (FARMS, *MATERIALS) and not is_kept:
                    for noted in (model.owners, *notes):  # nobody else gets it, so its owner is not kept
                        noted.pop(doomed, None)
                touched.append(collection)
        model.end_shares()  # a deleted farm's do not return with it
        stage.records.rows = rows
        stage.note("restored the calendar")
        stage.follow()
        await stage.sync()
        await self.look_at(*touched)
