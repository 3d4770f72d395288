import asyncio
import json

from tests.support import meddling, processes
from tests.support.gateways import SIGNING_KEY
from tests.support.world import CALENDAR


async def test_it_prints_the_verdict_first_and_exits_with_it(world, store_url, tmp_path):
    def explain(*arguments):
        variables = {"GATEKEEPER_STORE": store_url, "JWT_SIGNING_KEY": SIGNING_KEY}
        return asyncio.to_thread(processes.run, tmp_path, "explain", *arguments, **variables)

    for parcel, status, first, words in [("a1", 0, "allow", "Manager for editor"), ("c1", 1, "deny", "tenant bees")]:
        body = json.dumps({"hasAgriParcel": world.ref(parcel)})
        done = await explain("Editor@example.org", "POST", f"{CALENDAR}FarmCrops/", "--body", body)
        assert (done.returncode, done.stdout.splitlines()[0]) == (status, first), done.stderr
        assert words in done.stdout
    assert "where editor has the 'add' action" in done.stdout and "you" not in done.stdout.lower()
    await world.keep_farms_apart()
    done = await explain("editor", "POST", f"{CALENDAR}FarmCrops/", "--body", "{}", "--place", "a2")
    assert "It would be on parcel a2" in done.stdout, done.stderr
    assert world.writes == []

    meddling.answer(world, "GET", "Farm/", b"", 500)
    for user, words in [("stranger", "stranger"), ("editor", "answered 500")]:
        done = await explain(user, "GET", f"{CALENDAR}Farm/")
        assert (done.returncode, done.stdout) == (2, "")
        assert words in done.stderr
