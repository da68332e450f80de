"""One module a query engine. Those that take SPARQL text have an `ADAPTER`, and are listed here for `--engine`."""

import importlib

from gnce.errors import GnceError
from gnce.planning.adapter import Adapter

ENGINE_NAMES = ("oxigraph",)


def adapter_named(name: str) -> Adapter[str]:
    if name not in ENGINE_NAMES:
        raise GnceError(f"There is no engine {name!r}. The engines are: {', '.join(ENGINE_NAMES)}.")
    adapter: Adapter[str] = importlib.import_module(f"{__name__}.{name}").ADAPTER
    return adapter
