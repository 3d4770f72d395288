"""The columns farm, role, group, last day and may_share, and importing a list again."""

import io
import unicodedata
import zipfile

import pytest
from msgspec.structs import replace

from gatekeeper.core.directory import grants, groups, roles, tenants, users
from gatekeeper.core.errors import Mistakes
from gatekeeper.core.files.headings import Choices
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.text import expiry
from gatekeeper.core.transfer import user_table
from gatekeeper.core.transfer.members import plan
from gatekeeper.core.transfer.members.plan import Options
from gatekeeper.core.transfer.user_table import Reading
from tests.handlers.pages.visitor import stored
from tests.support.gateways import PASSWORD
from tests.support.workbooks import Raw, ods, xlsx, zipped

HEADER = "email,farm,role,group,last day,may share"


def load(world, *rows, header=HEADER, dry_run=False, digest="", **options):
    sheet = user_table.read("\n".join([header, *rows]).encode(), "members.csv")
    office = Actor("olives_admin", world.user("olives_admin").id)
    return user_table.import_members(world.gateway, office, sheet, Options(**options), dry_run, digest)


def held(world, name):
    view = world.view
    return sorted(
        (view.farms[one.scope_id].name, view.roles[one.role_id].name, expiry.last_day(one.expires_at), one.may_share)
        for one in view.grants.where(user_id=world.user(name).id)
    )


def rename(world, **names):
    farms = [replace(world.view.farms[world.ids[farm]], name=name) for farm, name in names.items()]
    return world.change(lambda draft: list(map(draft.put, farms)))


async def test_a_list_gives_farms_and_next_years_adds_only_what_is_new(world):
    await rename(world, A="Ελαιώνας Νίκου")
    rows = [
        f"ana@example.org,{unicodedata.normalize('NFD', 'Ελαιώνας  Νίκου')},manager,Crew,2090-10-31,yes",
        "bo@example.org,ΕΛΑΙΩΝΑΣ ΝΙΚΟΥ,,Pickers,,",
        f"ANA@example.org,{world.ids['B']},,,2090-06-30,no",
        "gone@example.org,B,,,2020-01-01,",
    ]
    before = stored(world)
    preview = await load(world, *rows, dry_run=True)
    assert stored(world) == before
    outcome = await load(world, *rows, digest=preview.plan.digest)
    assert outcome.notes == [
        "Row 3: The group 'Pickers' is new.",
        "Row 5: The last day has passed. Nothing is added, and nothing is taken away.",
    ]
    assert [user.username for user, _ in outcome.links("")] == ["ana@example.org", "bo@example.org"]
    anas = [("B", "Viewer", "2090-06-30", False), ("Ελαιώνας Νίκου", "Manager", "2090-10-31", True)]
    assert held(world, "ana@example.org") == anas
    assert held(world, "bo@example.org") == [("Ελαιώνας Νίκου", "Viewer", "", False)]
    ana = world.user("ana@example.org")
    assert (expiry.last_day(ana.expires_at), world.view.groups[ana.group_ids[0]].name) == ("2090-10-31", "crew")

    before = stored(world)
    assert not (await load(world, *rows)).links("")
    sooner = await load(world, "ana@example.org,Ελαιώνας Νίκου,Manager,,2080-01-01,no", "ana@example.org,B,,,,")
    assert "Rows 2, 3: The grant keeps the end that it has." in " ".join(sooner.notes)
    assert stored(world) == before

    later = f"ana@example.org,B,2091-06-30,yes,{PASSWORD}", "viewer@example.org,B,,,another password"
    assert not (await load(world, *later, header="email,farm,last day,may_share,password")).created
    assert held(world, "ana@example.org") == [("B", "Viewer", "2091-06-30", True), anas[1]]
    assert replace(world.user("ana@example.org"), listed=ana.listed) == replace(
        ana, expires_at=expiry.read("2091-06-30")
    )
    viewer = replace(world.user("viewer"), listed=())
    assert (len(held(world, "viewer")), viewer) == (2, before["user", viewer.id])
    assert list(world.view.links) == [record for record in before.values() if record.kind == "link"]


async def test_what_the_office_took_away_comes_back_only_when_it_says_so(world):
    viewer = world.view.roles.named(world.tenant_id("olives"), "FC", "Viewer").id
    by_hand = {
        "revoked": lambda user, grant: (grants.delete, grant.id),
        "demoted": lambda user, grant: (grants.update, grant.id, {"role_id": viewer}),
        "unshared": lambda user, grant: (grants.update, grant.id, {"may_share": False}),
        "lapsed": lambda user, grant: (grants.update, grant.id, {"expires_at": "2020-01-01"}),
        "ungrouped": lambda user, grant: (users.update, user.id, {"group_ids": ()}),
        "leaver": lambda user, grant: (users.update, user.id, {"expires_at": "2020-01-01"}),
        "disabled": lambda user, grant: (users.update, user.id, {"active": False}),
    }

    def rows(year):
        return [f"{name}@example.org,A,Manager,Crew,{year}-10-31,yes" for name in by_hand]

    def has_all(name):
        user = world.user(f"{name}@example.org")
        has_farm = ("A", "Manager", "2091-10-31", True) in held(world, user.email)
        return has_farm and bool(user.group_ids) and expiry.last_day(user.expires_at) == "2091-10-31"

    for user in (await load(world, *rows(2090))).created:
        await world.change(*by_hand[user.email.partition("@")[0]](user, *world.view.grants.where(user_id=user.id)))
    before = stored(world)
    again = await load(world, *rows(2090))
    assert stored(world) == before and again.plan.held_back
    assert [note.partition(":")[0] for note in again.notes if "Not given back" in note] == [
        "Rows 2, 3",
        *(f"Row {line}" for line in (4, 5, 6, 7)),
    ]
    later = await load(world, *rows(2091), "new@example.org")
    assert not any(map(has_all, by_hand)) and "New, or deleted earlier: new@example.org." in later.notes
    assert "Rows 2, 3, 4, 5, 6: The last day is put off." in later.notes
    asked = await load(world, *rows(2091), give_back=True)
    assert [name for name in by_hand if not has_all(name)] == ["disabled"]
    assert sum("Given back" in note for note in asked.notes) == 5
    disabled = world.user("disabled@example.org")
    assert disabled == before["user", disabled.id]


async def test_others_are_served_while_a_list_is_planned_and_their_changes_count(make_world, start, monkeypatch):
    world, turns = await make_world(), []
    other = await start()

    async def yield_to_loop():
        turns.append((await world.anonymous.get("/healthz")).status)
        if len(turns) == 5:  # the first of the run that stores
            await other.change(tenants.assign_farms, [world.ids["B"]], world.tenant_id("bees"))
            await world.gateway.state.catch_up()

    monkeypatch.setattr(plan, "yield_to_loop", yield_to_loop)
    rows = ["first@example.org,B", *(f"m{n}@example.org,A" for n in range(4 * plan.MEMBERS_AT_ONCE))]
    with pytest.raises(user_table.Outdated):
        await load(world, *rows)
    assert set(turns) == {200} and world.user("first@example.org") is None


async def test_what_is_unclear_or_another_tenants_grants_nothing_and_tells_nothing(world):
    bees = world.tenant_id("bees")
    await rename(world, A="Ελιά", B="ΕΛΙΑ", C="Hives")
    theirs = await world.change(groups.create, {"tenant_id": bees, "name": "Keepers"})
    await world.change(roles.create, {"tenant_id": bees, "service_id": "FC", "name": "Queen", "actions": ["view"]})
    cells = ["Ελιά,,Keepers", "Hives", "Hive", world.ids["C"], f"{world.ids['A']},Queen", ",Manager"]
    outcome = await load(world, *(f"ana@example.org,{cell}" for cell in cells))
    assert held(world, "ana@example.org") == [] and theirs.id not in world.user("ana@example.org").group_ids
    _, twice, *others = (note.partition(": ")[2].removeprefix("Nothing is granted. ") for note in outcome.notes)
    assert twice.startswith("2 farms are named 'Ελιά'.") and f"{world.ids['A']} (a1, a2)" in twice
    assert others == [
        *(f"This tenant has no farm {name!r}." for name in cells[1:4]),
        "This tenant has no role 'Queen' for farms. It has Contributor, Manager, Viewer.",
        "Nothing is granted, as no farm is named.",
    ]


async def test_nobody_gets_a_namesakes_farm(world):
    await load(world, "maria,,Nikou,", header="username,email,surname,farm")
    before = stored(world)
    rows = {
        "maria,,Pappa,A": "'maria' is already taken",
        "viewer,other@example.org,,B": "'viewer' is already taken",
        "7,plot@example.org,,B": "'plot@example.org' is already taken",
        ",bees_admin@example.org,,B": "'bees_admin@example.org' is already taken",
        "admin,,,B": "'admin' is already taken",
        ",home@example.org,Pappas,A\n,home@example.org,Pappa,B": "more than one last_name",
    }
    with pytest.raises(Mistakes) as raised:
        await load(world, *rows, header="username,email,surname,farm")
    assert all(said in line for said, line in zip(rows.values(), raised.value.lines, strict=True))
    assert stored(world) == before


async def test_what_has_changed_since_the_preview_is_not_stored(world):
    preview = await load(world, "ana@example.org,A", dry_run=True)
    await rename(world, A="B", B="A")
    with pytest.raises(user_table.Outdated):
        await load(world, "ana@example.org,A", digest=preview.plan.digest)
    assert world.user("ana@example.org") is None


async def test_a_file_for_an_earlier_release_still_imports_with_its_own_columns(world):
    outcome = await load(world, "ana,Treasurer,x,Somewhere,yes,1234", header="username,Role,Farms,Farm,Courriel,Hasło")
    assert ([user.email for user, _ in outcome.links("")], held(world, "ana")) == ([""], [])


def look_at(data, **reading):
    return user_table.look_at(data if isinstance(data, bytes) else data.encode(), "f", Reading(**reading))


@pytest.mark.parametrize(
    ("cells", "days", "said"),
    [
        (["01/02/2027", "31/10/2027"], ["2027-02-01", "2027-10-31"], "read with the day first"),
        (["01/02/2027", "2027-10-31"], None, "Row 2: The last day '01/02/2027' may be 2 January or 1 February"),
        (["10/31/2027", "31/10/2027"], None, "Some dates have the day first, and some the month"),
        (["2027-10-31,perhaps"], None, "Row 2: Write yes or no"),
    ],
)
def test_a_value_is_never_guessed(cells, days, said):
    sheet = look_at("username,last day,may share\n" + "\n".join(f"a,{cell}" for cell in cells))
    assert said in (sheet.notes if days else sheet.mistakes)[0]
    assert not days or [row.cells["last_day"] for row in sheet.rows] == days


def altered(data, *changes):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in changes:
        parts = {name: content.replace(old, new) for name, content in parts.items()}
    return zipped(parts)


def members(day):
    rows = [["Επώνυμο", "E-mail", "Last day", "May share"], ["Νίκου", "a@b.gr", day, True], ["Παλιός", "c@d.gr"]]
    return {"Farms": [["Farm", "Group"], ["A", "x"]], "Members": [*rows, ["ΣΥΝΟΛΟ:", 2]]}


IN_XLSX = '<row r="3"', '<row r="3" hidden="1"'
ODS_ROW = '><table:table-cell office:value-type="string"><text:p>Παλιός'
WORKBOOKS = {
    "xlsx": altered(xlsx(formats=["dd/mm/yyyy"], **members(Raw('s="1"><v>46419</v>'))), IN_XLSX),
    "1904": altered(
        xlsx(formats=["[$-409]mmm d, yy;@"], **members(Raw('s="1"><v>44957.5</v>'))),
        IN_XLSX,
        ("<sheets>", '<workbookPr date1904="1"/><sheets>'),
    ),
    "ods": altered(
        ods(**members(Raw('office:value-type="date" office:date-value="2027-02-01"><text:p>02/01/27</text:p>'))),
        (ODS_ROW, f' table:visibility="filter"{ODS_ROW}'),
    ),
}


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_a_workbooks_dates_are_read_and_what_is_easily_missed_is_pointed_out(kind):
    sheet = look_at(WORKBOOKS[kind])
    assert [(row.cells["last_day"], row.cells["may_share"]) for row in sheet.rows] == [("2027-02-01", "yes"), ("", "")]
    assert sheet.notes == [
        "The column 'Επώνυμο' is read as last_name.",
        "Row 4: Left out, as a total.",
        "Row 3: Hidden in the sheet, and read all the same.",
        "The sheet 'Farms' is ignored.",
    ]


def test_the_admin_says_how_a_file_is_read():
    assert [row.line for row in look_at(WORKBOOKS["ods"], choices=Choices(skip_hidden=True)).rows] == [2]
    assert look_at(WORKBOOKS["ods"], choices=Choices(sheet="Farms")).mistakes == [
        "f: the column username or email is missing."
    ]
    table = "Μέλη 2027\nΑρ. μέλους;Χωράφι;Farm\n17;Ελιά;x\n18;y;z".encode("cp1253")
    choices = Choices({"αρ μελους": "username", 1: "farm"}, skip_rows=[4])
    [row] = look_at(table, encoding="cp1253", choices=choices).rows
    assert (row.cells["username"], row.cells["farm"]) == ("17", "Ελιά")
