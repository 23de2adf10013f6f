"""ZeroMQ: addresses, keys, the bootstrap exchange and the links between agents."""
