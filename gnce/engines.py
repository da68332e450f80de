"""Make a query engine follow gnce's join orders. A query's solutions stay the same."""

from gnce.optimizer.adapters.oxigraph import for_oxigraph
from gnce.optimizer.adapters.rdflib import use_in_rdflib
from gnce.optimizer.adapters.spark import SparkGraph

__all__ = ["SparkGraph", "for_oxigraph", "use_in_rdflib"]
