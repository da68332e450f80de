"""One step of gradient descent, for either network."""

import torch
from torch import Tensor, nn

_WARM_UP, _SPREAD_WEIGHT = 0.05, 0.1


def scheduled_rate(peak: float, done: float) -> float:
    """A linear rise and then a fall to 0, by the share of the training that is done."""
    return peak * min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP))


def descend(
    model: nn.Module, optimizer: torch.optim.Optimizer, estimate: Tensor, spread: Tensor, rate: float | None
) -> None:
    """On each example's two losses. A scheduled `rate` comes with clipped gradients."""
    optimizer.zero_grad()
    (estimate.mean() + _SPREAD_WEIGHT * spread.mean()).backward()
    if rate is not None:
        optimizer.param_groups[0]["lr"] = rate
        nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
    optimizer.step()
