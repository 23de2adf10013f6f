"""Invites, and the exchange in which an agent trades its key and address for its assignment of the job."""

import asyncio
import base64
import binascii
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import zmq
import zmq.asyncio
from msgspec import Meta, Struct
from msgspec.structs import replace

from prftps.core.exchange import Neighbours
from prftps.errors import InputError, MendableError, PeerError
from prftps.lifecycle import Account, Nonce, Report, State, job_id
from prftps.net import descriptors
from prftps.net.address import Address
from prftps.net.client_info import routing_id
from prftps.net.links import Links
from prftps.net.outlink import Target
from prftps.net.probing import greets, has_another_key, shakes_hands
from prftps.net.routes import Route
from prftps.net.sockets import Key, dial
from prftps.packing import Count, MalformedError, pack, unpack
from prftps.plan import Plan
from prftps.schema import Name, Seconds, Text
from prftps.text import read_text

Token = Annotated[bytes, Meta(min_length=16, max_length=16)]

MAX_HELLO_BYTES = 4096
_MAX_SLICE_BYTES = 16 << 20
_PREFIX = "prftps1:"
_ASK_AGAIN_MS = 1000
_ASKS_PER_LINE = 10
MOST_NAMES = 10  # that fit in a hello
_LONGEST_FILE_NAME = 100  # anything longer is a mangled invite, which an error about a path would print


class Invite(Struct, frozen=True, array_like=True):
    coordinator: Address
    coordinator_key: Key
    job: Token
    name: Name
    secret: Token
    timeout: Seconds

    def __repr__(self) -> str:
        return f"Invite({self.name})"

    def to_text(self) -> str:
        body = pack(self)
        return _PREFIX + base64.urlsafe_b64encode(body + zlib.crc32(body).to_bytes(4)).decode().rstrip("=")

    @classmethod
    def from_text(cls, text: str) -> "Invite":
        """Decode an invite.

        Raises InputError, and nothing else. No message quotes the text, which holds a secret.
        """
        line = "".join(text.split())  # mail programs wrap long lines
        if not line.startswith(_PREFIX):
            raise InputError(
                f"that is neither an invite nor a file that holds one: an invite starts with {_PREFIX}"
            )
        try:
            data = base64.urlsafe_b64decode(line.removeprefix(_PREFIX) + "==")
            if zlib.crc32(data[:-4]).to_bytes(4) == data[-4:]:
                return unpack(data[:-4], cls)
        except (binascii.Error, ValueError, MalformedError):
            pass
        raise InputError("the invite is damaged: copy the whole line again")

    @classmethod
    def find(cls, file_or_text: str | Path) -> "Invite":
        text = str(file_or_text)
        is_text = text.lstrip().startswith(_PREFIX) or len(Path(text).name) > _LONGEST_FILE_NAME
        return cls.from_text(text if is_text else read_text(Path(text)))


class Hello(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    version: Literal[1]
    name: Name
    secret: Token
    key: Key
    address: Address  # a wildcard host stands for wherever this message came from
    served: bool = False  # the agent has stored a complete assignment
    number: Count = 0  # of the job that it is in, or waits for
    cannot_reach: tuple[Name, ...] = ()
    report: Report | None = None


class Assignment(Struct, frozen=True, tag="Slice"):
    """All that an agent is ever told. None marks a neighbour that has not registered yet."""

    plan: Plan
    address: Address  # its own, as the others dial it
    sources: Annotated[dict[Name, Key | None], Meta(min_length=1)]
    targets: Annotated[dict[Name, Target | None], Meta(min_length=1)]
    number: Count = 0  # of the job, in its network
    members: bytes = b""  # a token that changes with them
    is_over: bool = False  # for agents that go by number: `state` says more
    ticket: Nonce = b""
    state: State = "queued"  # which stands for running too
    account: Account = Account()
    other_release: Name | None = None  # a site that must be upgraded before the job can begin
    is_final: bool = False  # the job has ended, and some site will not take it again
    dead_proxy: Name | None = None  # a site that is out of reach, and calls through a proxy
    link_secrets: dict[Name, Token] = {}  # each shared with one neighbour, in a job that may lose something
    is_given_up: bool = False  # the others have gone on without this site
    held_for: Literal["approval", "start"] | None = None  # at some site, in a job that may lose members

    @property
    def id(self) -> str:
        return job_id(self.number, self.ticket)

    @property
    def missing(self) -> list[str]:
        if self.other_release:
            return [self.other_release]
        return [name for name, known in (self.sources | self.targets).items() if known is None]

    @property
    def neighbours(self) -> Neighbours:
        return Neighbours(tuple(self.sources), tuple(self.targets))

    def keys(self) -> list[tuple[str, bytes]]:
        sources = [(name, key) for name, key in self.sources.items() if key]
        return sources + [(name, target.key) for name, target in self.targets.items() if target]


class Idle(Struct, frozen=True, tag=True):
    """There is no job to work on."""

    account: Account = Account()


class Refusal(Struct, frozen=True, tag=True):
    reason: Text


Reply = Assignment | Idle | Refusal


def decode_reply(data: bytes) -> Reply:
    """Decode the coordinator's answer. Raises MalformedError, and nothing else."""
    reply: Reply = unpack(data, Reply)  # type: ignore[arg-type]
    return reply


class Registration:
    """One agent's line to the coordinator. It stays open between questions, as dialling is slow."""

    def __init__(self, links: Links, invite: Invite, address: Address) -> None:
        self._context = zmq.asyncio.Context.shadow(links.context)
        self._invite, self._keys = invite, links.keys
        self._hello = Hello(1, invite.name, invite.secret, links.keys.public, address)
        self._route, self._proxy = Route(invite.coordinator, links.proxy), links.proxy
        self._line: zmq.asyncio.Socket | None = None
        self._said: Hello | None = None

    async def ask(
        self,
        served: bool,
        number: int = 0,
        cannot_reach: Sequence[str] = (),
        slowdown: float = 1.0,
        report: Report | None = None,
    ) -> Assignment | Idle:
        """Return the next answer, for as long as the caller waits.

        More come unasked as neighbours register.
        """
        unreached = tuple(cannot_reach[:MOST_NAMES])
        hello = replace(self._hello, served=served, number=number, cannot_reach=unreached, report=report)
        while True:
            line = self._line = self._line or await self._dial()
            for _ in range(_ASKS_PER_LINE):
                if self._said != hello:
                    await line.send(pack(hello))
                    self._said = hello
                if await line.poll(int(_ASK_AGAIN_MS * slowdown)):
                    line.linger = _ASK_AGAIN_MS  # the line works, so a last word can leave
                    return _accept(await line.recv())
                self._said, line.linger = None, 0
            self.hang_up()  # libzmq does not retry every failed handshake
            if not served:  # a job that is under way needs no coordinator, whoever has its address
                await self._check_key()

    def hang_up(self) -> None:
        if self._line:
            self._line.close()
        self._line = self._said = None

    async def is_listening(self) -> bool:
        """Tell whether anything answers at the coordinator's address. It is quick if that has stopped."""
        address = await self._route.next_address()
        return bool(address and await greets(address))

    async def is_ignored(self) -> bool:
        """Tell whether the coordinator is there, though it has not answered."""
        address, key = await self._route.next_address(), self._invite.coordinator_key
        return bool(address and await shakes_hands(self._context, self._keys, address, key))

    async def _check_key(self) -> None:
        invite, address = self._invite, await self._route.next_address()
        if address and await has_another_key(self._context, self._keys, address, invite.coordinator_key):
            raise PeerError(
                f"{invite.coordinator} answers, but not as the coordinator that made this invite, so the "
                "invite is for another network: ask its operator for the latest"
            )

    async def _dial(self) -> zmq.asyncio.Socket:
        while (address := await self._route.next_address()) is None:
            await asyncio.sleep(_ASK_AGAIN_MS / 1000)
        try:
            line = self._context.socket(zmq.DEALER)
        except zmq.ZMQError:
            raise descriptors.exhausted() from None
        line.routing_id = routing_id(has_proxy=self._proxy is not None)
        dial(line, self._keys, address, self._invite.coordinator_key, _MAX_SLICE_BYTES)
        return line


def _accept(data: bytes) -> Assignment | Idle:
    """Decode an answer, and raise for a refusal, which is no verdict on this agent's job."""
    try:
        reply = decode_reply(data)
    except MalformedError:
        raise MendableError("the coordinator's answer is unreadable: use the same release on both") from None
    if isinstance(reply, Refusal):
        raise MendableError(f"the coordinator refused this agent: {reply.reason}")
    return reply
