async def test_it_brings_in_a_new_farm_and_says_that_it_has_no_tenant(world, command):
    farm = world.records.add("Farm", name="D")
    done = await command("sync")
    assert "Synced 4 farms and 4 parcels" in done.stdout
    assert "Farms with no tenant: 1." in done.stdout
    await world.gateway.state.catch_up()
    assert world.view.farms[farm].name == "D"


async def test_a_calendar_that_refuses_is_a_plain_line_and_changes_nothing(world, command):
    before = list(world.view.farms)
    done = await command("sync", JWT_SIGNING_KEY="another key than the calendar has, and long")
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert "403" in done.stderr
    await world.gateway.state.catch_up()
    assert list(world.view.farms) == before


async def test_with_no_calendar_it_names_the_variable(command):
    done = await command("sync")
    assert done.returncode == 1
    assert "FARM_CALENDAR_API" in done.stderr
