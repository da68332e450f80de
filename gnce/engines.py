"""Make a query engine follow gnce's join orders. A query's solutions stay the same."""

from gnce.planning.for_oxigraph import for_oxigraph
from gnce.planning.for_rdflib import use_in_rdflib
from gnce.planning.for_spark import SparkGraph

__all__ = ["SparkGraph", "for_oxigraph", "use_in_rdflib"]
