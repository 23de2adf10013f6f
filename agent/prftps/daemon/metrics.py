"""/metrics for Prometheus, and /health. Both show the status, which holds no private value."""

import socket
import threading
from collections import Counter
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from prftps import forking
from prftps.errors import InputError
from prftps.net.address import Address
from prftps.state.status import Status

_REQUEST_SECONDS = 5  # so that a caller who says nothing keeps no thread
_COUNTERS = {
    "averages": "Finished averages",
    "rounds": "Communication rounds",
    "restarts": "Attempts begun anew after a fault",
    "frames_sent": "Frames sent",
    "bytes_sent": "Bytes sent, before encryption",
}


class Endpoint(Collector):
    def __init__(self, address: Address, status: Status) -> None:
        self._status = status
        self._earlier: Counter[str] = Counter()  # over a serving agent's earlier jobs and tries
        self._dropped_earlier: Counter[str] = Counter()
        registry, endpoint = CollectorRegistry(), self
        registry.register(self)

        class Handler(BaseHTTPRequestHandler):
            timeout = _REQUEST_SECONDS

            def do_GET(self) -> None:
                code, body = 404, b"try /metrics or /health\n"
                if self.path == "/metrics":
                    code, body = 200, generate_latest(registry)
                elif self.path == "/health":
                    code, body = endpoint.health()
                self.send_response(code)
                self.send_header("Content-Type", CONTENT_TYPE_LATEST)
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, format: str, *args: object) -> None:
                """Log nothing, since scrapes are not news."""

        class Server(ThreadingHTTPServer):
            address_family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET

        try:
            self._server = Server((address.host, address.port), Handler)
        except OSError as error:
            raise InputError(
                f"cannot serve metrics on {address}: {error.strerror}. Change --metrics"
            ) from None
        forking.withhold(self._server.fileno())
        threading.Thread(target=self._server.serve_forever, args=(None,), daemon=True).start()

    def __call__(self, status: Status) -> None:
        last, self._status = self._status, status
        if status.phase in ("idle", "paused"):  # the next counts begin at zero, and a total never falls
            self._earlier.update({name: getattr(last, name) for name in _COUNTERS})
            self._dropped_earlier.update(last.dropped)

    def health(self) -> tuple[int, bytes]:
        status = self._status
        links = [*status.links_in.values(), *status.links_out.values()]
        linked = bool(links) and all(links)  # during bootstrap there are none yet
        healthy = (
            status.phase == "done"
            or status.is_ready_for_a_job
            or (linked and status.phase not in ("failed", "stopped"))
        )
        return 200 if healthy else 503, f"{status.phase}\n".encode()

    def collect(self) -> Iterator[Metric]:
        status = self._status
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"prftps_{name}", meaning, self._earlier[name] + getattr(status, name))
        phase = GaugeMetricFamily("prftps_phase", "The present phase", labels=["phase"])
        phase.add_metric([status.phase], 1)
        dropped = CounterMetricFamily(
            "prftps_dropped", "Dropped frames and refused callers", labels=["reason"]
        )
        for reason, count in (self._dropped_earlier + Counter(status.dropped)).items():
            dropped.add_metric([reason], count)
        links = GaugeMetricFamily("prftps_link_up", "Whether a link works", labels=["direction", "neighbour"])
        for direction, states in (("in", status.links_in), ("out", status.links_out)):
            for name, up in states.items():
                links.add_metric([direction, name], up)
        yield from (phase, dropped, links)
        yield GaugeMetricFamily(
            "prftps_lost_members", "Members that the job has lost", len(status.lost_members)
        )
        yield GaugeMetricFamily("prftps_lost_links", "Links that the job has lost", status.lost_links)
