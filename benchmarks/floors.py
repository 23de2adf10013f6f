"""Each schedule's frames on bare ZeroMQ sockets with CURVE, with nothing computed or decoded."""

import asyncio
import os
import tempfile
import time

import uvloop
import zmq

from prftps.net.sockets import Reader
from processes import BATCHES


def _sockets(index, ports, keys):
    """The PULL socket, and the PUSH sockets to i+1 and i+2."""
    context = zmq.Context.instance()
    pull, pushes = context.socket(zmq.PULL), []
    pull.curve_secretkey, pull.curve_server = keys[1], True
    pull.bind(f"tcp://127.0.0.1:{ports[index]}")
    for hop in (1, 2):
        push = context.socket(zmq.PUSH)
        push.curve_publickey, push.curve_secretkey, push.curve_serverkey = *keys, keys[0]
        push.connect(f"tcp://127.0.0.1:{ports[(index + hop) % len(ports)]}")
        pushes.append(push)
    return pull, pushes


def _timed(barrier, work, repeats):
    times = []
    for count in (1, *[repeats] * BATCHES):
        barrier.wait()
        start = time.monotonic()
        work(count)
        times.append((start, time.monotonic()))
    barrier.wait()
    return {"batches": times[1:]}


def push_sum(index, barrier, ports, keys, frame_bytes, repeats, rounds, in_loop):
    (pull, pushes), frame = _sockets(index, ports, keys), bytes(frame_bytes)

    def blocking(averages):
        for _ in range(averages * rounds):
            for push in pushes:
                push.send(frame)
            pull.recv(), pull.recv()

    def looped(averages):
        uvloop.run(_rounds_in_loop(pull, pushes, [frame] * averages * rounds))

    return _timed(barrier, looped if in_loop else blocking, repeats)


def tree(index, barrier, ports, keys, frame_bytes, repeats):
    """Blocking, on shortest paths to and from agent 0, with the sync of one commitment."""
    (pull, pushes), frame, count = _sockets(index, ports, keys), bytes(frame_bytes), len(ports)
    children = sum(min(other + 2, count) % count == index for other in range(1, count))
    down_to = [push for hop, push in enumerate(pushes, 1) if (hop == 2 or not index) and index + hop < count]

    def work(averages):
        for _ in range(averages):
            commitments.write(bytes(32))
            os.fsync(commitments.fileno())
            for _ in range(children):
                pull.recv()
            if index:
                pushes[index + 2 <= count].send(frame)
                pull.recv()
            for push in down_to:
                push.send(frame)

    with tempfile.TemporaryFile(buffering=0) as commitments:
        return _timed(barrier, work, repeats)


async def _rounds_in_loop(pull, pushes, frames):
    """The least that an asyncio agent must add: the event loop, and each frame's sender."""
    done, received = asyncio.Event(), 0

    def send(index):
        for push in pushes:
            push.send(frames[index])

    def read_one():
        nonlocal received
        pull.recv(copy=False).get(b"Peer-Address")
        received += 1
        if received == 2 * len(frames):
            done.set()
        elif received % 2 == 0:
            send(received // 2)

    Reader(pull, read_one)
    send(0)
    await done.wait()
