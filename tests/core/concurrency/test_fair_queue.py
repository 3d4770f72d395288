import asyncio

from gatekeeper.core.concurrency.fair_queue import FairQueue


async def test_parties_take_turns_and_one_who_leaves_takes_no_slot_along():
    queue, served = FairQueue(1), []

    async def ask(name):
        async with queue.of(name[0]):
            served.append(name)

    async with queue:
        asking = {name: asyncio.create_task(ask(name)) for name in ("a0", "a1", "a2", "a3", "b1", "c0", "c1", "b2")}
        await asyncio.sleep(0)
        asking["c0"].cancel()
    asking["a0"].cancel()  # which has just been given the slot
    await asyncio.wait(asking.values())
    assert served == ["b1", "c1", "a1", "b2", "a2", "a3"]
    assert queue.join("a") is None
