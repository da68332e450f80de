"""/sparql: a gateway that estimates, admits and reorders queries in front of one SPARQL endpoint.

`route` takes a request through it. `protocol` reads the request, `decisions` estimates and plans its query, `upstream`
sends it on, and `query_log` records it.
"""
