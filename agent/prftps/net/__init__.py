"""ZeroMQ: addresses, keys and the links between agents."""
