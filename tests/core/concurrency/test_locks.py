"""Writes that name a record, and those that need it to stay unnamed."""

import asyncio

from gatekeeper.core.concurrency.locks import RecordLocks


class Writes:
    def __init__(self, cleanup):
        self.cleanup, self.tasks, self.running = cleanup, {}, set()

    async def begin(self, name, turn):
        async def write():
            async with turn:
                self.running.add(name)
                await asyncio.Event().wait()

        self.tasks[name] = asyncio.create_task(write())
        self.cleanup.callback(self.tasks[name].cancel)
        await asyncio.sleep(0)

    async def end(self, name):
        self.tasks[name].cancel()
        self.running.discard(name)
        await asyncio.wait([self.tasks[name]])
        await asyncio.sleep(0)


async def test_a_delete_waits_for_those_that_name_its_record_and_holds_later_ones_off(cleanup):
    turns, writes = RecordLocks(), Writes(cleanup)
    await writes.begin("first", turns.naming({"crop", "type"}))
    await writes.begin("second", turns.naming({"crop"}))
    await writes.begin("delete", turns.unnamed("crop"))
    await writes.begin("later", turns.naming({"crop"}))
    await writes.begin("elsewhere", turns.naming({"type"}))
    for ending, running in [("first", "second"), ("second", "delete"), ("delete", "later")]:
        await writes.end(ending)
        assert writes.running == {running, "elsewhere"}


async def test_a_delete_that_is_given_up_while_it_waits_holds_nobody_off(cleanup):
    turns, writes = RecordLocks(), Writes(cleanup)
    await writes.begin("first", turns.naming({"crop"}))
    await writes.begin("delete", turns.unnamed("crop"))
    await writes.begin("later", turns.naming({"crop"}))
    assert writes.running == {"first"}
    await writes.end("delete")
    assert writes.running == {"first", "later"}
