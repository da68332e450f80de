"""The network for whole queries, in PyTorch, and its training. It is so small that one process fits it in seconds."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gnce.estimator.presets.correcting import losses
from gnce.estimator.whole_network import QUERY_FEATURES, STEP_FEATURES, baseline_of, query_features, step_features
from gnce.numeric import Array
from gnce.training.batches import Targets, descend, members, scheduled_rate
from gnce.training.whole_examples import WholeExample, unsettled

_MIN_TO_TRAIN, _MIN_TO_VALIDATE = 300, 15
"""With fewer inexact examples no network is fitted. Lower limits give more models one, at the risk of fitting noise."""
_WIDTH = 16
"""The units in each layer. More can fit more, but need more examples and slow every estimate."""
_BATCH, _LEARNING_RATE = 128, 5e-3
"""A smaller batch or a higher rate learns more in an epoch, with noisier steps."""
_WEIGHT_DECAY = 0.05
"""More guards better against overfitting, and shrinks the corrections."""
_EPOCHS, _MAX_STEPS = 40, 3000
"""Training stops at the first of these limits. Higher ones fit more closely, and take longer."""


class WholeBatch(NamedTuple):
    """Several queries' samples. A step is one operator that the sampler ran."""

    steps: Tensor
    """(steps, STEP_FEATURES): the steps of all queries, one query after another."""
    step_queries: Tensor
    step_counts: Tensor
    """(queries, 1): the number of steps of each query."""
    query_features: Tensor


class WholeNetwork(nn.Module):
    """Averages a layer over a sample's steps. From that and the query's features come a correction and a spread."""

    def __init__(self) -> None:
        super().__init__()
        self.step = nn.Linear(len(STEP_FEATURES), _WIDTH)
        self.hidden = nn.Linear(_WIDTH + len(QUERY_FEATURES), _WIDTH)
        self.output = nn.Linear(_WIDTH, 2)
        nn.init.zeros_(self.output.weight)  # Start from the baseline as it is.
        nn.init.zeros_(self.output.bias)

    def forward(self, batch: WholeBatch) -> Tensor:
        sums = torch.zeros(len(batch.step_counts), _WIDTH).index_add(
            0, batch.step_queries, self.step(batch.steps).relu()
        )
        return self.output(self.hidden(torch.cat([sums / batch.step_counts, batch.query_features], dim=1)).relu())

    def weights(self) -> dict[str, Array]:
        return {name: tensor.numpy().copy() for name, tensor in self.state_dict().items()}


class WholeBatchCutter:
    def __init__(self, examples: Sequence[WholeExample]) -> None:
        samples = [example.sample for example in examples]
        steps = [np.array(step_features(sample), np.float32).reshape(-1, len(STEP_FEATURES)) for sample in samples]
        self._steps, self._offsets = torch.as_tensor(np.concatenate(steps)), np.cumsum([0, *map(len, steps)])
        self._queries = torch.tensor([query_features(sample) for sample in samples])
        self._targets = Targets(
            torch.tensor([math.log(max(example.solutions, 1.0)) for example in examples]),
            torch.tensor([baseline_of(sample) for sample in samples]),
            torch.tensor([sample.standard_error for sample in samples]),
        )

    def cut(self, chosen: Array) -> tuple[WholeBatch, Targets]:
        rows, starts = members(self._offsets, chosen)
        sizes = torch.as_tensor(np.diff(starts))
        batch = WholeBatch(self._steps[rows], torch.repeat_interleave(sizes), sizes[:, None], self._queries[chosen])
        return batch, Targets._make(column[chosen] for column in self._targets)


def _losses(outputs: Tensor, targets: Targets) -> tuple[Tensor, Tensor]:
    return losses(targets.errors(outputs), targets.scales, outputs)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Run torch on one thread within the block. On matrices this small, threads only wait for each other."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@_one_thread()
def fit_whole_network(
    examples: Sequence[WholeExample], seed: int, initial: dict[str, Array] | None = None
) -> dict[str, Array] | None:
    """Return the weights of the epoch with the least validation loss, or None if too few examples are inexact."""
    training, validation = unsettled(examples, "train"), unsettled(examples, "validation")
    if len(training) < _MIN_TO_TRAIN or len(validation) < _MIN_TO_VALIDATE:
        return None
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = WholeNetwork()
    if initial:
        network.load_state_dict({name: torch.tensor(array) for name, array in initial.items()})
    cutter, (held_out, truth) = WholeBatchCutter(training), WholeBatchCutter(validation).cut(np.arange(len(validation)))
    optimizer = torch.optim.AdamW(network.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY, fused=True)
    random, steps = np.random.default_rng(seed), math.ceil(len(training) / _BATCH)
    epochs, least, best = min(_EPOCHS, math.ceil(_MAX_STEPS / steps)), math.inf, copy.deepcopy(network)
    for epoch in range(epochs):
        for step, chosen in enumerate(np.array_split(random.permutation(len(training)), steps)):
            batch, targets = cutter.cut(chosen)
            rate = scheduled_rate(_LEARNING_RATE, (epoch + (step + 1) / steps) / epochs)
            descend(network, optimizer, *_losses(network(batch), targets), rate)
        with torch.no_grad():
            loss = sum(part.mean().item() for part in _losses(network(held_out), truth))
        if loss < least:
            least, best = loss, copy.deepcopy(network)
    with torch.no_grad():
        if not _is_correction_helpful(best(held_out), truth):
            best.output.weight[0], best.output.bias[0] = 0.0, 0.0
    return best.weights()


def _is_correction_helpful(outputs: Tensor, targets: Targets) -> bool:
    """Return whether the correction lowers the mean log q-error by more than the standard error of that gain."""
    gains = targets.errors(torch.zeros_like(outputs)).abs() - targets.errors(outputs).abs()
    return bool(gains.mean() > gains.std() / math.sqrt(len(gains)))
