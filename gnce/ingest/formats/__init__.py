"""One reader for each format of graph files.

- `ntriples`: N-Triples and N-Quads, to which all but tables are converted.
- `documents`: Turtle, TriG and RDF/XML. It uses `json_documents` for JSON, and `turtle` to skip bad statements.
- `layouts`, `columns`, `cells`: tables. They find the delimiter and header, each column's role, and the terms.
- `signed_changes`: change feeds and patches, which are refused.
"""
