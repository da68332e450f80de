"""What endpoints add to SPARQL: prefixes that need no declaration, query hints, and magic predicates.

A magic predicate looks like any other, but the engine computes its matches, as for a full-text search.
"""

from gnce.errors import QueryError
from gnce.rdf.terms import RDF, XSD

# The names of what the parser drops.
DEFINE, HINTS, LABEL_SERVICE = "DEFINE", "hints", "the label service"

_W3, _WIKIDATA, _DBPEDIA = "http://www.w3.org/", "http://www.wikidata.org/", "http://dbpedia.org/"
_BLAZEGRAPH, _JENA, _GRAPHDB = "http://www.bigdata.com/", "http://jena.apache.org/", "http://www.ontotext.com/"

WELL_KNOWN_PREFIXES = {
    # Common vocabularies
    "rdf": RDF,
    "rdfs": f"{_W3}2000/01/rdf-schema#",
    "xsd": XSD,
    "owl": f"{_W3}2002/07/owl#",
    "skos": f"{_W3}2004/02/skos/core#",
    "prov": f"{_W3}ns/prov#",
    "dcat": f"{_W3}ns/dcat#",
    "org": f"{_W3}ns/org#",
    "sh": f"{_W3}ns/shacl#",
    "ontolex": f"{_W3}ns/lemon/ontolex#",
    "vcard": f"{_W3}2006/vcard/ns#",
    "fn": f"{_W3}2005/xpath-functions#",
    "wgs84": f"{_W3}2003/01/geo/wgs84_pos#",
    "geo": "http://www.opengis.net/ont/geosparql#",
    "geof": "http://www.opengis.net/def/function/geosparql/",
    "georss": "http://www.georss.org/georss/",
    "foaf": "http://xmlns.com/foaf/0.1/",
    "dc": "http://purl.org/dc/elements/1.1/",
    "dct": "http://purl.org/dc/terms/",
    "dcterms": "http://purl.org/dc/terms/",
    "bibo": "http://purl.org/ontology/bibo/",
    "qb": "http://purl.org/linked-data/cube#",
    "schema": "http://schema.org/",
    "sioc": "http://rdfs.org/sioc/ns#",
    "void": "http://rdfs.org/ns/void#",
    "cc": "http://creativecommons.org/ns#",
    # Wikidata
    "wikibase": "http://wikiba.se/ontology#",
    "wd": f"{_WIKIDATA}entity/",
    "wds": f"{_WIKIDATA}entity/statement/",
    "wdv": f"{_WIKIDATA}value/",
    "wdref": f"{_WIKIDATA}reference/",
    "wdata": f"{_WIKIDATA}wiki/Special:EntityData/",
    "wdt": f"{_WIKIDATA}prop/direct/",
    "wdtn": f"{_WIKIDATA}prop/direct-normalized/",
    "wdno": f"{_WIKIDATA}prop/novalue/",
    "p": f"{_WIKIDATA}prop/",
    "ps": f"{_WIKIDATA}prop/statement/",
    "psv": f"{_WIKIDATA}prop/statement/value/",
    "psn": f"{_WIKIDATA}prop/statement/value-normalized/",
    "pq": f"{_WIKIDATA}prop/qualifier/",
    "pqv": f"{_WIKIDATA}prop/qualifier/value/",
    "pqn": f"{_WIKIDATA}prop/qualifier/value-normalized/",
    "pr": f"{_WIKIDATA}prop/reference/",
    "prv": f"{_WIKIDATA}prop/reference/value/",
    "prn": f"{_WIKIDATA}prop/reference/value-normalized/",
    "mwapi": "https://www.mediawiki.org/ontology#API/",
    # DBpedia
    "dbo": f"{_DBPEDIA}ontology/",
    "dbpedia-owl": f"{_DBPEDIA}ontology/",
    "dbr": f"{_DBPEDIA}resource/",
    "dbpedia": f"{_DBPEDIA}resource/",
    "dbc": f"{_DBPEDIA}resource/Category:",
    "dbt": f"{_DBPEDIA}resource/Template:",
    "dbp": f"{_DBPEDIA}property/",
    "dbpprop": f"{_DBPEDIA}property/",
    "yago": f"{_DBPEDIA}class/yago/",
    # Engines
    "bif": "bif:",
    "sql": "sql:",
    "bd": f"{_BLAZEGRAPH}rdf#",
    "bds": f"{_BLAZEGRAPH}rdf/search#",
    "gas": f"{_BLAZEGRAPH}rdf/gas#",
    "hint": f"{_BLAZEGRAPH}queryHints#",
    "text": f"{_JENA}text#",
    "apf": f"{_JENA}ARQ/property#",
    "afn": f"{_JENA}ARQ/function#",
    "list": f"{_JENA}ARQ/list#",
    "luc": f"{_GRAPHDB}owlim/lucene#",
}
# DBpedia's geo: is WGS84 and Wikidata's is GeoSPARQL. The two vocabularies share no name.
_WGS84_NAMES = frozenset({"lat", "long", "alt", "lat_long", "location", "geometry", "Point", "SpatialThing"})

_HINT = f"<{WELL_KNOWN_PREFIXES['hint']}"
_MAGIC_STARTS = {
    "Virtuoso": ("<bif:", "<http://www.openlinksw.com/schemas/bif#"),
    "Blazegraph": tuple(f"<{_BLAZEGRAPH}rdf/{name}#" for name in ("search", "fts", "geospatial", "gas")),
    "Jena": (
        *(f"<{_JENA}{name}" for name in ("text#query>", "ARQ/property#", "ARQ/list#", "spatial#")),
        *(f"<http://jena.hpl.hp.com/ARQ/{name}#" for name in ("property", "list")),
        "<java:",
    ),
    "GraphDB": tuple(f"<{_GRAPHDB}{name}" for name in ("owlim/lucene#", "owlim/geo#", "owlim/RDFRank#", "connectors/")),
    "RDF4J": ("<http://www.openrdf.org/contrib/lucenesail#",),
    "Stardog": ("<tag:stardog:api:property:", "<tag:stardog:api:search:"),
    "AllegroGraph": ("<http://franz.com/ns/allegrograph/2.2/textindex/",),
    "QLever": ("<http://qlever.cs.uni-freiburg.de/builtin-functions/",),
}
_SPECIAL_STARTS = (_HINT, *(start for starts in _MAGIC_STARTS.values() for start in starts))

ORDINARY_PREDICATES: set[str] = set()
"""A cache of predicates that are neither hints nor magic. A graph has few, and a lookup is faster than the test."""
_MAX_REMEMBERED, _MAX_REMEMBERED_LENGTH = 10_000, 200
"""The cache's limits, in predicates and in the characters of each. Higher ones spare more tests, but cost memory."""


def well_known_namespace(prefix: str, local: str) -> str:
    """Return the namespace of a prefix that neither the query nor the settings declare, or refuse the query.

    >>> well_known_namespace("wdt", "P31")
    'http://www.wikidata.org/prop/direct/'
    """
    if prefix not in WELL_KNOWN_PREFIXES:
        prefix = prefix[:80]
        raise QueryError(f"The prefix '{prefix}:' is not declared. Add: PREFIX {prefix}: <...>, or give --prefixes.")
    return WELL_KNOWN_PREFIXES["wgs84" if prefix == "geo" and local in _WGS84_NAMES else prefix]


def are_ordinary(predicates: list[str]) -> bool:
    """Whether none of the predicates is a hint or a magic predicate."""
    if ORDINARY_PREDICATES.issuperset(predicates):
        return True
    for predicate in predicates:
        if predicate.startswith(_SPECIAL_STARTS):
            return False
        if len(ORDINARY_PREDICATES) < _MAX_REMEMBERED and len(predicate) <= _MAX_REMEMBERED_LENGTH:
            ORDINARY_PREDICATES.add(predicate)
    return True


def is_hint(predicate: str) -> bool:
    return predicate.startswith(_HINT)


def refuse_magic(predicate: str) -> None:
    """Refuse a magic predicate. Taken for an ordinary one, it would match nothing and give an exact 0."""
    for engine, starts in _MAGIC_STARTS.items():
        if predicate.startswith(starts):
            names = [
                f" ({prefix}:{predicate[1 + len(namespace) : -1][:80]})"
                for prefix, namespace in WELL_KNOWN_PREFIXES.items()
                if predicate.startswith(namespace, 1) and namespace != f"{prefix}:"
            ]
            raise QueryError(
                f"{predicate[:200]}{''.join(names)} is a magic predicate: {engine} computes its matches, and the graph "
                "does not hold them. Take the pattern out, or write it as a FILTER."
            )
