"""Economic dispatch: generators meet their total load at the least total cost.

    prftps run examples/dispatch/job.toml --program examples/dispatch/program.py:dispatch

Each reads only NAME.toml: its cost c2 p^2 + c1 p, its limits on the output p, and the load that it serves.
All learn how far the total limits are from the total load, and total supply less load at each trial price.
Near the final price, that shows the summed slope of those who are between their limits. If there is only one,
it shows that generator's c2. If its cost is linear, the price is its c1, and the jump in supply
is its pmax - pmin. No average says which generator it is.
"""

import tomllib
from pathlib import Path

import prftps

TOLERANCE = 1e-12  # of the price; well above the spacing of floats, so that halving always gets there


async def dispatch(name, peer):
    own = tomllib.loads((Path(__file__).parent / f"{name}.toml").read_text())
    c2, c1, least, most, load = (own[key] for key in ("c2", "c1", "pmin", "pmax", "load"))
    if c2 < 0 or least > most:
        raise prftps.InputError(f"{name}.toml needs c2 >= 0 and pmin <= pmax")

    def output(price):
        """What earns this generator the most."""
        if c2 == 0:
            return most if price > c1 else least
        return min(max((price - c1) / (2 * c2), least), most)

    async def surplus(supply):
        return peer.agents * float(await peer.average(supply - load))

    if (spare := await surplus(most)) < 0:
        raise prftps.InputError(f"infeasible: the load is {-spare:g} MW above the total of pmax")
    if (excess := await surplus(least)) > 0:
        raise prftps.InputError(f"infeasible: the load is {excess:g} MW below the total of pmin")

    # Every agent gets the same bits from an average, so all take the same branches.
    low, high = -1.0, 1.0
    while (at_low := await surplus(output(low))) > 0:
        low *= 2
    while (at_high := await surplus(output(high))) < 0:
        high *= 2
    while high - low > TOLERANCE * max(1, abs(high)):
        price = (low + high) / 2
        if (found := await surplus(output(price))) < 0:
            low, at_low = price, found
        else:
            high, at_high = price, found

    # Supply jumps where a cost is linear, so meet the load between the two ends.
    share = at_low / (at_low - at_high) if at_low else 0.0
    return {"price": low + share * (high - low), "output": output(low) + share * (output(high) - output(low))}
