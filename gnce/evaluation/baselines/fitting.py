"""The training loop of the learned baselines."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from gnce.evaluation.baselines.base import NamedArrays
from gnce.numeric import Array

_PREFIX = "network."
_BATCH, _LEARNING_RATE = 256, 1e-3
"""Larger batches make an epoch quicker, with fewer steps. The rate rises to twice this one, and then falls to 0."""


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generator within the block, and then restore it."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def fit(
    network: nn.Module, losses: Callable[[Array], Tensor], rows: Array, is_for_validation: Array, epochs: int
) -> NamedArrays:
    """Train on the examples `rows`, and return the weights of the epoch with the least validation loss.

    `losses` gives the loss of each row in a batch. Call it within `seeded`.
    """
    training, validation = rows[~is_for_validation[rows]], rows[is_for_validation[rows]]
    optimizer, random = torch.optim.Adam(network.parameters(), fused=True), np.random.default_rng(torch.initial_seed())
    steps, best, history = max(math.ceil(len(training) / _BATCH), 1), {}, list[float]()
    for epoch in range(epochs):
        for step, batch in enumerate(np.array_split(random.permutation(training), steps)):
            done = (epoch + (step + 0.5) / steps) / epochs
            optimizer.param_groups[0]["lr"] = 2 * _LEARNING_RATE * min(done / 0.05, (1 - done) / 0.95)
            optimizer.zero_grad()
            losses(batch).mean().backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
            optimizer.step()
        with torch.no_grad():
            scored = validation if len(validation) else training
            batches = np.array_split(scored, math.ceil(len(scored) / _BATCH))
            history.append(sum(losses(batch).sum().item() for batch in batches) / len(scored))
        if history[-1] <= min(history):
            best = {_PREFIX + name: tensor.numpy().copy() for name, tensor in network.state_dict().items()}
    return best | {"validation_losses": np.array(history)}


def restore(network: nn.Module, state: NamedArrays) -> None:
    """Load weights that `fit` returned, and freeze them."""
    weights = {name.removeprefix(_PREFIX): array for name, array in state.items() if name.startswith(_PREFIX)}
    network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    network.requires_grad_(False)
