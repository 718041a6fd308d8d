"""The least cluster that is real: one NATS server, one node for each shard, and a router."""

import asyncio
import json

import nats

from tests.support.servers import ForkedCluster


class SmallCluster(ForkedCluster):
    def __init__(self, folder, *node_flags, shards=1, **nats_settings):
        super().__init__(folder, 0, shards, 1, node_flags)
        del self.commands["nats-1"], self.commands["nats-2"]
        every_url, self.nats_url = self.nats_url, self.nats_url.split(",")[0]
        for name in self.urls:
            command = self.commands[name]
            command[command.index(every_url)] = self.nats_url
            command += ["--nats-replicas", "1"]
        self._nats_settings = json.loads((self.folder / "nats-0.conf").read_text()) | nats_settings
        del self._nats_settings["cluster"]
        self.configure_nats()

    def configure_nats(self, **changes):
        (self.folder / "nats-0.conf").write_text(json.dumps(self._nats_settings | changes))

    def end(self, *names):
        for name in names:
            self.processes[name].terminate()
            self.processes[name].wait(60)

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def ask_nats(self, question):
        """The result of `await question(jetstream)`."""

        async def ask():
            async with await nats.connect(self.nats_url) as connection:
                return await question(connection.jetstream(timeout=60))

        return asyncio.run(ask())

    def __enter__(self):
        try:
            self.start()
            self.wait_until_ready()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *error):
        self.stop()
