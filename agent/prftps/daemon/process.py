"""What an agent keeps from job to job: its state folder, its key, its port and those who watch it."""

import logging
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

from prftps import storage
from prftps.daemon.options import Options
from prftps.net import descriptors, names
from prftps.net.links import Links
from prftps.state.folder import keys_for
from prftps.state.status import Status, save_status

_STATE_FILES = 8  # open at once, at most


@contextmanager
def open_process(options: Options) -> Iterator["Process"]:
    descriptors.reserve(_STATE_FILES)
    with storage.claim(options.state):
        yield Process(options)


class Process:
    def __init__(self, options: Options) -> None:
        self.options, self.keys = options, keys_for(options.state, options.invite.job)
        self.links: Links | None = None
        self.watchers: list[Callable[[Status], None]] = []
        self.will_return = False  # a restart is expected, so the neighbours are left waiting for it
        self._reported: Status | None = None
        self._port = 0

    @asynccontextmanager
    async def listening(self, last_port: int) -> AsyncIterator[Links]:
        """Listen for one job. The next gets new sockets, so nothing that is queued carries over."""
        options, bind = self.options, self.options.interface
        interface = names.interface(bind, await names.Host(bind.host).addresses())
        links = self.links = Links(self.keys, interface, options.patience, last_port, options.proxy)
        if self._port != links.address.port:
            self._port = links.address.port
            logging.getLogger("prftps").info("listening on %s", links.address)
        try:
            yield links
        finally:
            self.links = None
            await links.close()

    def report(self, status: Status, store: bool = True) -> None:
        if store and status != self._reported:
            self._reported = status
            save_status(self.options.state, status)
        for watcher in self.watchers:
            watcher(status)
