"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

from ..backends import Array, Block

DEPTH = 6  # iterates that are kept
RESTART = 100.0  # a squared residual this far above the least one shows that the earlier iterates mislead


class Anderson:
    def __init__(self, block: Block) -> None:
        self.block, self._gram = block, np.zeros((0, 0))
        self._kept: list[tuple[Array, list[Array]]] = []

    def mix(self, residual: Array, outputs: list[Array]) -> None:
        """Replaces the map's `outputs` by that mean of the last few whose residuals have the least mean."""
        self._kept.append((residual, [one.copy() for one in outputs]))
        dots = self.block.allreduce(self.block.xp.stack([(residual * other).sum() for other, _ in self._kept]))
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1] = self._gram[:, -1] = dots
        count = 1 if dots[-1] > RESTART * self._gram.diagonal().min() else DEPTH
        self._kept, self._gram = self._kept[-count:], self._gram[-count:, -count:]
        scales = 1 / np.sqrt(self._gram.diagonal() + 1e-300)
        weights = scales * np.linalg.solve(self._gram * np.outer(scales, scales) + 1e-10 * np.eye(len(scales)), scales)
        for k, out in enumerate(outputs):
            out[...] = sum(
                float(weight) * kept[k] for weight, (_, kept) in zip(weights / weights.sum(), self._kept, strict=True)
            )
