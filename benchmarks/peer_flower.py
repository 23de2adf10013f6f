"""Flower's SecAgg+, with the server and every client in this one process: secure weighted averages.

Its arguments are CLIENTS SIZE AVERAGES [--lose-one]. The clients take turns and nothing is sent, so a time
is the work of all parties added up, with no network in it.
"""

import argparse
import json
import logging
import os
import time

# Flower reads these as it is imported.
os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
os.environ["FLWR_DISABLE_UPDATE_CHECK"] = "1"

import flwr
import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Error, Message, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage
from flwr.server import LegacyContext
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAvg
from flwr.server.workflow import SecAggPlusWorkflow, constant
from flwr.serverapp import Grid
from flwr.supercore.task_identity import TaskIdentity

# The setting of Flower's example app, and its fastest that survives a lost client: it accepts no fewer than
# three shares, and the threshold must be below that. Each client then masks with only two neighbours.
SHARES, THRESHOLD = 3, 2

# By default Flower rounds weight * value to steps of 1000 * 16 / 2**22 = 0.0038. Each client is off by about
# a step at most and weighs 100 or more, so the mean is off by 3.8e-5 at most. The rest is room for float32
# and for the rounding of the weights.
ERROR_LIMIT = 6e-5

RUN, SERVER, FIRST_CLIENT = 1, 1, 2


def new_context(node):
    return Context(run_id=RUN, node_id=node, node_config={}, state=RecordDict(), run_config={})


class Holder(NumPyClient):
    def __init__(self, vector, weight):
        self.vector, self.weight = vector, weight

    def fit(self, parameters, config):
        return [self.vector], self.weight, {}


class KeepAverage(FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        # Every result already holds the finished average: FedAvg would spend time averaging the copies.
        return results[0][1].parameters, {}


class MemoryGrid(Grid):
    # The workflow calls only send_and_receive.
    set_run = run = create_message = get_node_ids = push_messages = pull_messages = None

    def __init__(self, clients, lost):
        self.app = ClientApp(client_fn=lambda context: clients[context.node_id], mods=[secaggplus_mod])
        self.contexts = {node: new_context(node) for node in clients}
        self.lost = lost

    def send_and_receive(self, messages, *, timeout=None):
        return [self.deliver(message) for message in messages]

    def deliver(self, message):
        node, settings = message.metadata.dst_node_id, message.content[RECORD_KEY_CONFIGS]
        if node == self.lost and settings[Key.STAGE] == Stage.COLLECT_MASKED_VECTORS:
            return Message(Error(0, "lost"), reply_to=message)
        if settings[Key.STAGE] == Stage.SETUP:
            # These messages share one small record, and each client takes the stage out of it.
            message.content = RecordDict({RECORD_KEY_CONFIGS: ConfigRecord(dict(settings))})
        return self.app(message, self.contexts[node])


def main(count, size, averages, lose_one):
    logging.getLogger("flwr").setLevel(logging.ERROR)
    # Flower's runtime would set these, and no message can be made without them.
    TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = RUN, SERVER, 1

    vectors = [np.random.default_rng(i).standard_normal(size, dtype=np.float32) for i in range(count)]
    weights = [100 + i for i in range(count)]
    left = count - lose_one
    expected = np.average(vectors[:left], axis=0, weights=np.array(weights[:left], dtype=np.float64))

    clients = {FIRST_CLIENT + i: Holder(vectors[i], weights[i]).to_client() for i in range(count)}
    grid = MemoryGrid(clients, lost=max(clients) if lose_one else None)
    server = LegacyContext(new_context(SERVER), strategy=KeepAverage())
    for node in clients:
        server.client_manager.register(GridClientProxy(node, grid, RUN))
    workflow = SecAggPlusWorkflow(num_shares=SHARES, reconstruction_threshold=THRESHOLD)

    seconds, error = [], 0.0
    for number in range(1, averages + 1):
        server.state[constant.MAIN_CONFIGS_RECORD] = ConfigRecord({constant.Key.CURRENT_ROUND: number})
        # Emptied so that no model goes out to the clients, and a halted round cannot pass on an old result.
        server.state[constant.MAIN_PARAMS_RECORD] = ArrayRecord()
        start = time.monotonic()
        workflow(grid, server)
        seconds.append(time.monotonic() - start)
        result = server.state[constant.MAIN_PARAMS_RECORD].to_numpy_ndarrays()
        assert result, "Flower halted without an average"
        off = float(np.abs(result[0] - expected).max())
        assert off < ERROR_LIMIT, off
        error = max(error, off)
    print(json.dumps({"seconds": seconds, "error": error, "version": flwr.__version__, "shares": SHARES}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("clients", "size", "averages"):
        parser.add_argument(name, type=int)
    parser.add_argument("--lose-one", action="store_true")
    given = parser.parse_args()
    main(given.clients, given.size, given.averages, given.lose_one)
