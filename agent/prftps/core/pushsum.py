"""Algorithm 1 for t >= 1: mask, run D_max rounds of push-sum, and take the final value."""

from collections.abc import Callable, Iterable

from prftps.core import field
from prftps.core.discovery import Discovery
from prftps.core.encoding import Form, Numbers
from prftps.core.exchange import SPOILED, Content, Exchange, Neighbours, Rounds
from prftps.core.field import Combination, Divider, Entropy, Residues
from prftps.core.substates import SHORT, LongSubstates, ShortSubstates

# An agent's mask and first share say nothing of its input, since all of beta is still with it. From its
# second share on, a curious agent may solve for the sum, long before its own final value.
HARMLESS_FRAMES = 2
_SHARE = Content.SHARE


class PushSum:
    """Sums a block in D_max + 1 rounds."""

    window, needs_a_field = 1, True

    def __init__(self, neighbours: Neighbours, found: Discovery, entropy: Entropy) -> None:
        self.rounds = found.d_max + 1
        self._neighbours, self._kernels, self._entropy = neighbours, found.kernels, entropy
        # An agent has the sum after D_j rounds, and takes the rest only for the others' sake.
        self._spare_rounds = self.rounds - len(found.kernels[0])
        self._by_weight, self._combination = Divider(2 + len(neighbours.targets)), Combination(found.kernels)

    def totals(
        self, form: Form, blocks: Iterable[Numbers], label: int, on_open: Callable[[], None]
    ) -> Rounds[list[Numbers] | None]:
        (own,) = blocks
        total = yield from self._total(form, own, label, on_open)
        return None if total is None else [total]

    def _total(
        self, form: Form, own: Numbers, label: int, on_open: Callable[[], None]
    ) -> Rounds[Residues | None]:
        sources, targets = self._neighbours
        count = own.shape[-1]

        # Round 0: the paper's random weights amount to additive shares.
        shares = {target: form.draw(self._entropy, count) for target in targets}
        masks = {target: form.to_bytes(share) for target, share in shares.items()}
        received = yield Exchange(masks, sources, label, Content.MASK, form)
        if received is None:
            return (yield from self._spoil(self.rounds - 1))
        masked = form.mask(own, shares.values(), (form.parse(body, count) for body in received))
        del shares, masks
        beta = field.uniform(self._entropy, masked.shape[1])
        alpha = field.subtract(masked, beta)
        state = (
            ShortSubstates(alpha, beta, len(targets))
            if masked.shape[1] <= SHORT
            else LongSubstates(alpha, beta, self._by_weight, self._combination)
        )

        for remaining in reversed(range(self.rounds - 1)):
            received = yield Exchange(dict.fromkeys(targets, state.push()), sources, label, _SHARE, form)
            if received is None:
                return (yield from self._spoil(remaining))
            state.pull(received)
            if remaining == self._spare_rounds:
                on_open()
        return state.final_value(self._kernels) if isinstance(state, ShortSubstates) else state.final_value()

    def _spoil(self, rounds: int) -> Rounds[Residues | None]:
        """Keep in step, but send nothing more: a share that was not added leaves a mask incomplete."""
        sources, targets = self._neighbours
        for _ in range(rounds):
            yield Exchange(dict.fromkeys(targets, b""), sources, SPOILED, _SHARE)
        return None
