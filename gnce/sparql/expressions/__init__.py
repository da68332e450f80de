"""SPARQL's expressions, evaluated on one solution at a time.

- `closures` compiles an expression to a Python closure, from the `functions` of SPARQL.
- `context` holds what the expressions of one query share, and limits their work.
- `regexes` runs REGEX and REPLACE. `regex_translation` and `character_sets` turn a pattern into RE2's syntax, and
  `re2_binding` calls RE2.

`gnce.execute.filters` evaluates expressions on whole tables, and falls back on this package.
"""
