"""Holds back a job whose sites run releases that cannot work together, and tells each of them so."""

from collections.abc import Collection

from msgspec.structs import replace

from prftps.bootstrap import Assignment, Refusal, Reply
from prftps.net.client_info import ClientInfo
from prftps.version import __version__
from prftps_coordinator.members import Presence


def note_client(presence: Presence, name: str, client: ClientInfo) -> None:
    presence.clients[name] = client
    if client.is_compatible:
        presence.other_release.discard(name)
    else:
        presence.other_release.add(name)


def odd_ones(presence: Presence, sites: Collection[str]) -> list[str]:
    """List the sites whose release differs.

    There are none while the sites agree with each other, so that the coordinator can be upgraded before them.
    """
    odd = sorted(name for name in presence.other_release if name in sites)
    if odd and len({presence.clients[name].frames for name in sites if name in presence.clients}) > 1:
        return odd
    return []


def held_back(offer: Assignment, name: str, odd: list[str], is_served: bool) -> Reply:
    """Keep a job from beginning.

    A refusal is all that an earlier release can show, but a serving one then gives up its job.

    So beyond a network's first job, where every agent serves, it is only kept from its neighbours.
    """
    if not odd or offer.is_over:
        return offer
    if name not in odd:
        return replace(offer, other_release=odd[0])
    if is_served:
        return offer
    if offer.number:
        return without_neighbours(offer)
    return Refusal(
        f"it runs another release of prftps than other sites: install {__version__}, and start it again"
    )


def without_neighbours(offer: Assignment) -> Assignment:
    """Return an assignment as if no neighbour had registered, at which every release waits."""
    return replace(offer, sources=dict.fromkeys(offer.sources), targets=dict.fromkeys(offer.targets))
