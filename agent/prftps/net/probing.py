"""Who is at an address. To libzmq, a wrong key looks like a forwarder with nobody behind it."""

import asyncio
from contextlib import closing

import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from prftps.net.address import Address
from prftps.net.sockets import KeyPair, dial

_PATIENCE = 3.0  # seconds; whoever is slower gets the benefit of the doubt
_ZMTP_SIGNATURE = b"\xff"


async def greets(address: Address) -> bool | None:
    """Tell whether a ZeroMQ socket is there, which speaks first. None if the connection is refused."""
    try:
        async with asyncio.timeout(_PATIENCE):
            reader, writer = await asyncio.open_connection(address.host, address.port)
            with closing(writer):
                return await reader.read(1) == _ZMTP_SIGNATURE
    except ConnectionRefusedError:
        return None
    except OSError:
        return False


async def has_another_key(context: zmq.asyncio.Context, keys: KeyPair, address: Address, key: bytes) -> bool:
    """Tell whether a ZeroMQ socket with another key is there.

    It must greet before and after it hangs up, so that one which has just come or gone does not count.
    """
    return bool(
        await greets(address)
        and await shakes_hands(context, keys, address, key) is False
        and await greets(address)
    )


async def shakes_hands(
    context: zmq.asyncio.Context, keys: KeyPair, address: Address, key: bytes
) -> bool | None:
    """Tell whether the handshake succeeds: False if the other end hangs up, and None if nothing happens."""
    with (
        context.socket(zmq.DEALER) as line,
        line.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED) as monitor,
    ):
        try:
            dial(line, keys, address, key, redial=False)
            if not await monitor.poll(int(1000 * _PATIENCE)):
                return None
            return parse_monitor_message(await monitor.recv_multipart())["event"] != zmq.EVENT_DISCONNECTED
        finally:
            line.disable_monitor()
