"""A power cut keeps only what was synced, so that must hold the commitment to whatever has left."""

import os

import pytest

from prftps import storage
from prftps.core import frames
from prftps.core.exchange import SET_UP
from prftps.net.outlink import OutLink
from support import SCHEDULES, names

COMMITMENT_BYTES = 32


@pytest.mark.parametrize("schedule", SCHEDULES)
async def test_no_share_leaves_before_its_commitment_is_on_disk(cluster, tmp_path, monkeypatch, schedule):
    sync, send = storage.sync, OutLink.send
    synced, files, shares = {}, {}, []

    def noting_sync(descriptor):
        before = os.fstat(descriptor)
        sync(descriptor)
        synced[before.st_ino] = before.st_size

    def noting_send(link, data):
        frame = frames.decode(data)
        if frame.kind is frames.Kind.DATA and frame.label != SET_UP:
            inode, header = files[link]
            shares.append((inode, frame.average, (synced.get(inode, 0) - header) // COMMITMENT_BYTES))
        send(link, data)

    async def work(index, peer):
        empty = (tmp_path / names(3)[index] / "commitments.bin").stat()
        synced.pop(empty.st_ino, None)  # of an earlier file with that number
        files.update(dict.fromkeys(peer._driver._links.out.values(), (empty.st_ino, empty.st_size)))
        return [float(await peer.average(index + step)) for step in range(3)]

    monkeypatch.setattr(storage, "sync", noting_sync)
    monkeypatch.setattr(OutLink, "send", noting_send)
    assert await cluster(work, tables={"protocol": {"schedule": schedule}}) == [[1, 2, 3]] * 3
    assert len({(sender, step) for sender, step, _ in shares}) == 3 * 3
    assert all(step < on_disk for _, step, on_disk in shares)
