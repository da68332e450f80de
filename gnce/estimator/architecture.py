"""The shape of a preset's network, which the PyTorch model and the compiled one both follow."""

from dataclasses import dataclass

from gnce.estimator.features import PATTERN_FEATURES, QUERY_FEATURES

_ATOM_SCALARS = 3


@dataclass(frozen=True)
class Architecture:
    is_paper: bool
    """Whole vectors, numbered variables, and no skip connections."""
    vector_width: int
    """Of a term's vector as the first layer gets it."""
    node_width: int
    edge_width: int
    layers: list[list[int]]
    """The hidden and the output width of each TPN layer's MLP."""
    pooling: str
    query_features: int
    head: list[int]
    """Its outputs are the correction and, but for the paper's, the logarithm of its spread."""


def architecture_of(preset: str, dimensions: int, width: int, layers: int) -> Architecture:
    if preset == "paper":
        size = dimensions + 1
        return Architecture(True, dimensions, size, size, [[size, size], [100, 200]], "sum", 0, [50, 1])
    return Architecture(
        is_paper=False,
        vector_width=width // 2 - _ATOM_SCALARS,
        node_width=width,
        edge_width=width // 2 + PATTERN_FEATURES,
        layers=[[width, width] for _ in range(layers)],
        # What is left after the probe does not grow with the query, and a mean holds for sizes never trained on.
        pooling="mean" if preset == "probe" else "sum",
        query_features=QUERY_FEATURES,
        head=[width, width, 2],
    )
