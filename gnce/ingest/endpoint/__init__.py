"""Graphs over HTTP.

- `client`: requests, retries, and the probe that tells a SPARQL endpoint from a dump.
- `download`: an endpoint's graph, read in pages and checked against the endpoint's own counts.
- `literals`: which literals an endpoint matches by value.
- `dumps`: a file at a URL.
"""
