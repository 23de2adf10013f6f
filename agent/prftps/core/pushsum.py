"""Algorithm 1: push-sum with state decomposition, and its final value."""

from collections.abc import Iterable

from prftps.core import field
from prftps.core.encoding import Form, Numbers
from prftps.core.exchange import SPOILED, Exchange, Neighbours, Rounds
from prftps.core.field import Combination, Divider, Entropy, Residues

_HISTORY_COLUMNS = 1 << 14  # states are folded into the final value before they outgrow the cache


class Substates:
    """Equation (2) for k >= 1. `alpha` is shared and `beta` never leaves the agent."""

    def __init__(self, alpha: Residues, beta: Residues, by_weight: Divider) -> None:
        self.alpha, self.beta = alpha, beta
        self._by_weight = by_weight

    def push(self) -> bytes:
        """p_ji alpha, which is the same for each out-neighbour, for the agent itself and for beta."""
        self._share = self._by_weight(self.alpha)
        return self._share.tobytes()

    def pull(self, received: Iterable[Residues]) -> None:
        self.alpha = self.beta = field.add(self._share, field.halve(self.beta))
        for share in received:
            self.alpha = field.add(self.alpha, share)


def paper_weight(neighbours: Neighbours) -> Divider:
    """1/(2 + out-degree)."""
    return Divider(2 + len(neighbours.targets))


class PushSum:
    """Sums a block in D_max + 1 rounds."""

    def __init__(self, neighbours: Neighbours, kernel: Combination, d_max: int, entropy: Entropy) -> None:
        self.rounds = d_max + 1
        self._neighbours, self._kernel, self._entropy = neighbours, kernel, entropy
        self._by_weight = paper_weight(neighbours)

    def total(self, form: Form, own: Numbers, label: int) -> Rounds[Residues | None]:
        sources, targets = self._neighbours
        count = own.shape[-1]
        width = count * form.columns

        # Round 0: the paper's random weights amount to additive shares.
        shares = {target: form.draw(self._entropy, count) for target in targets}
        received = yield Exchange({to: form.to_bytes(share) for to, share in shares.items()}, sources, label)
        if received is None:
            return (yield from self._spoil(self.rounds - 1))
        masked = form.mask(own, shares.values(), (form.parse(body, count) for body in received))
        del shares
        hidden = field.uniform(self._entropy, width)
        state = Substates(field.subtract(masked, hidden), hidden, self._by_weight)

        final_value = _FinalValue(self._kernel, width)
        final_value.observe(state.alpha)
        for remaining in reversed(range(self.rounds - 1)):
            received = yield Exchange(dict.fromkeys(targets, state.push()), sources, label)
            if received is None:
                return (yield from self._spoil(remaining))
            state.pull([field.parse(body, width) for body in received])
            final_value.observe(state.alpha)
        return final_value.total

    def _spoil(self, rounds: int) -> Rounds[Residues | None]:
        """Keep in step, but send nothing more: a share that was not added leaves a mask incomplete."""
        for _ in range(rounds):
            yield Exchange(dict.fromkeys(self._neighbours.targets, b""), self._neighbours.sources, SPOILED)
        return None


class _FinalValue:
    """(x(1), ..., x(D_j + 1)) . beta_j, in memory that does not grow with D_j."""

    def __init__(self, kernel: Combination, width: int) -> None:
        self.total: Residues | None = None
        self._kernel = kernel
        self._batch = min(max(1, _HISTORY_COLUMNS // width), kernel.MAX_TERMS)
        self._waiting: list[Residues] = []
        self._folded = 0

    def observe(self, alpha: Residues) -> None:
        needed = self._kernel.length - self._folded
        if needed:
            self._waiting.append(alpha)
            if len(self._waiting) in (needed, self._batch):
                part = self._kernel(self._folded, self._waiting)
                self.total = part if self.total is None else field.add(self.total, part)
                self._folded += len(self._waiting)
                self._waiting.clear()
