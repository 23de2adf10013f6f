"""One MPyC party: secure sums. Its arguments are SIZE REPEATS BATCHES, and then MPyC's own."""

import json
import sys
import time

import numpy as np
from mpyc.runtime import mpc


async def main(size, repeats, batches):
    secure = mpc.SecFld(2**61 - 1)
    await mpc.start()

    async def total(values):
        shares = mpc.input(secure.array(values))
        return await mpc.output(sum(shares[1:], shares[0]))

    values, times, count = np.arange(size) + mpc.pid, [], len(mpc.parties)
    await total(values[:1])
    for _ in range(batches):
        await mpc.transfer(None)
        start = time.monotonic()
        for _ in range(repeats):
            found = await total(values)
        times.append((start, time.monotonic()))
    assert int(found[-1]) == count * (size - 1) + count * (count - 1) // 2
    await mpc.shutdown()
    print(json.dumps({"batches": times}))


mpc.run(main(*map(int, sys.argv[1:4])))
