"""Another release and a dead proxy are named, at the sites and to the operator."""

import asyncio
import json
import logging
from contextvars import ContextVar

import pytest
from click.testing import CliRunner

import prftps
from prftps import bootstrap
from prftps.net import routes
from prftps.net.address import Address
from prftps.net.client_info import ClientInfo, client_info_in, routing_id
from prftps.net.outlink import Target
from prftps.packing import pack
from prftps_coordinator import operator
from prftps_coordinator.members import Presence
from prftps_coordinator.versions import held_back, note_client, odd_ones
from prftps_lab.testbed import coordinate, free_port
from processes import until
from support import make_plan, names, ring


async def average(coordinator, folder, name, **options):
    async with prftps.join(coordinator.invites[name].to_text(), state=folder / name, **options) as peer:
        return await peer.average(1)


def shown(command, coordinator, *flags):
    options = ["--state", coordinator._folder, *flags]
    return CliRunner().invoke(getattr(operator, command), options).stdout


async def test_every_site_and_the_operator_are_told_who_runs_another_release(tmp_path, monkeypatch):
    async def earlier_release():
        route.set(b"an earlier release has no card")
        return await average(coordinator, tmp_path, "agent-0", timeout=30)

    route = ContextVar("route", default=None)
    monkeypatch.setattr(bootstrap, "routing_id", lambda has_proxy: route.get() or routing_id(has_proxy))
    with coordinate(ring(5), tmp_path, {}) as coordinator:
        old = asyncio.create_task(earlier_release())
        await until(lambda: "ANOTHER RELEASE (an earlier one)" in shown("members", coordinator))
        others = [average(coordinator, tmp_path, name, timeout=2) for name in names(5)[1:]]
        refused, *told = await asyncio.gather(old, *others, return_exceptions=True)
        assert isinstance(refused, prftps.InputError) and f"install {prftps.__version__}" in str(refused)
        assert all("agent-0 runs another release" in str(error) for error in told), told
        assert (
            json.loads(shown("members", coordinator, "--json"))["members"]["agent-1"]["release"]
            == prftps.__version__
        )
        assert await asyncio.gather(*(average(coordinator, tmp_path, name) for name in names(5))) == [1] * 5
        assert '"state": "done"' in shown("jobs", coordinator, "--json")  # a program tells of its end too


def test_only_sites_that_differ_from_each_other_are_held_back():
    presence = Presence()
    for name, client in {
        "a": ClientInfo(),
        "b": ClientInfo(),
        "c": client_info_in(routing_id(has_proxy=False)),
    }.items():
        note_client(presence, name, client)
    assert odd_ones(presence, ["a", "b", "unheard"]) == odd_ones(presence, ["c", "unheard"]) == []
    assert odd_ones(presence, ["b", "c"]) == ["b"]


def test_an_earlier_release_with_a_queue_waits_and_is_not_refused():
    address, key = Address("127.0.0.1", 1), bytes(32)
    offer = bootstrap.Assignment(
        make_plan({"kind": "custom"}), address, {"b": key}, {"c": Target(key, address)}, 1
    )
    assert held_back(offer, "a", ["a"], is_served=False).missing == ["b", "c"]
    assert held_back(offer, "a", ["a"], is_served=True) == offer


@pytest.mark.parametrize("route", [b"", b"\0\x80\0\0\x01", pack(["\x1b[2J", 3, False]) + bytes(16)])
def test_an_unreadable_client_says_nothing(route):
    assert client_info_in(route) == ClientInfo()


async def test_a_dead_proxy_is_blamed_and_not_the_coordinator(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(routes, "_WARN_AFTER", 0)
    monkeypatch.setattr(logging.getLogger("prftps"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("prftps"), "propagate", False)
    proxy = Address("127.0.0.1", free_port())
    with coordinate(ring(3), tmp_path, {}) as coordinator, pytest.raises(prftps.PeerError) as caught:
        await average(coordinator, tmp_path, "agent-0", proxy=str(proxy), timeout=0.5)
    assert f"the proxy at {proxy} does not answer" in str(caught.value)
    assert "coordinator" not in str(caught.value) and caplog.text.count("does not answer") == 1
