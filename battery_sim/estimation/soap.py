"""SOAP: Adam in the eigenbasis of each matrix's gradients (Vyas et al. 2024, arXiv:2409.11321).

On a network this small it costs little more than Adam, and converges like a second-order method.
"""

import numpy as np

MOMENTUM, MEMORY, STEPS_PER_BASIS = 0.9, 0.97, 10


class Soap:
    """Turns the gradients of one matrix into steps of about unit size."""

    def __init__(self, rows: int, columns: int) -> None:
        self.steps = 0
        self.mean, self.square = np.zeros((2, rows, columns))
        self.moments = [np.zeros((rows, rows)), np.zeros((columns, columns))]
        self.bases = [np.eye(rows), np.eye(columns)]

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        self.steps += 1
        self.mean += (1 - MOMENTUM) * (gradient - self.mean)
        for moment, side in zip(self.moments, (gradient, gradient.T), strict=True):
            moment += (1 - MEMORY) * (side @ side.T - moment)
        if self.steps < STEPS_PER_BASIS or self.steps % STEPS_PER_BASIS == 0:
            self.bases = [np.linalg.eigh(moment)[1] for moment in self.moments]
        left, right = self.bases
        self.square += (1 - MEMORY) * ((left.T @ gradient @ right) ** 2 - self.square)
        mean = left.T @ self.mean @ right / (1 - MOMENTUM**self.steps)
        size = np.sqrt(self.square / (1 - MEMORY**self.steps)) + 1e-8
        # After a change of basis the sizes are stale, and a tiny one would make a leap.
        return left @ np.clip(mean / size, -1, 1) @ right.T
