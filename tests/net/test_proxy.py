"""Dialling through SOCKS, with a small proxy of the test's own. test_lan.py uses OpenSSH's."""

import asyncio
import logging
from contextlib import closing, suppress
from functools import partial

import prftps
from prftps.net.routes import _copy
from prftps_coordinator import members
from prftps_lab.testbed import free_port
from support import names


async def socks(asked, reader, writer):
    with closing(writer), suppress(asyncio.CancelledError):
        await reader.readexactly((await reader.readexactly(2))[1])
        writer.write(b"\x05\x00")
        is_name = (await reader.readexactly(4))[3] == 3
        host = await reader.readexactly((await reader.readexactly(1))[0] if is_name else 4)
        asked[asyncio.current_task()] = host, (far := int.from_bytes(await reader.readexactly(2)))
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", far)
        writer.write(b"\x05\x00\x00\x01" + bytes(6))
        await asyncio.gather(_copy(reader, far_writer), _copy(far_reader, writer))


async def test_every_connection_goes_through_the_proxy_which_may_be_down_at_first(cluster):
    port, ports, asked = free_port(), [free_port() for _ in range(3)], {}

    def options(index):
        # Only the proxy knows these names.
        return {
            "proxy": f"127.0.0.1:{port}",
            "bind": f"127.0.0.1:{ports[index]}",
            "advertise": f"{names(3)[index]}.invalid:0",
        }

    async def work(index, peer: prftps.Peer):
        return (await peer.average([index] * 50_000))[-1]

    running = asyncio.create_task(cluster(work, options=options))
    await asyncio.sleep(0.5)
    async with await asyncio.start_server(partial(socks, asked), "127.0.0.1", port):
        assert await running == [1, 1, 1]
    assert {(f"{name}.invalid".encode(), own) for name, own in zip(names(3), ports, strict=True)} < set(
        asked.values()
    )


async def test_a_proxy_that_dies_is_named_at_every_site(cluster, monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("prftps"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("prftps"), "propagate", False)
    monkeypatch.setattr(members, "OUT_OF_REACH", 2.0)  # sooner than the timeout, as by default
    port, asked = free_port(), {}
    proxy = await asyncio.start_server(partial(socks, asked), "127.0.0.1", port)

    async def work(index, peer):
        await peer.average(1)
        if index == 0:
            proxy.close()
            for task in asked:
                task.cancel()
            await asyncio.wait(asked)
        await peer.average(1)

    def options(index):
        # Only the site that hears from it gives up by itself. The others learn of it from that one.
        return {"proxy": None if index else f"127.0.0.1:{port}", "timeout": 4 if index == 1 else 60}

    errors = await cluster(work, options=options)
    assert f"the proxy at 127.0.0.1:{port} does not answer" in str(errors[0])
    assert caplog.text.count("agent-0 is out of reach, and its proxy may be down") == 2
