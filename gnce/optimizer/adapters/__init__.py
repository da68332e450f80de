"""One module a query engine. Those that take SPARQL text have an `ADAPTER`, and are listed here for `--engine`.

oxigraph, jena  follow a chain of LATERAL groups
virtuoso        joins in the written order under a pragma
blazegraph      joins in the written order under a hint
rdf4j           moves no pattern across a BIND
rdflib          follows an order through a custom evaluation
spark           keeps the order in which joins are written
"""

import importlib

from gnce.errors import GnceError
from gnce.optimizer.servers import ServerAdapter

ENGINE_NAMES = ("oxigraph", "jena", "virtuoso", "blazegraph", "rdf4j")


def adapter_named(name: str) -> ServerAdapter:
    if name not in ENGINE_NAMES:
        raise GnceError(f"There is no engine {name!r}. The engines are: {', '.join(ENGINE_NAMES)}.")
    adapter: ServerAdapter = importlib.import_module(f"{__name__}.{name}").ADAPTER
    return adapter
