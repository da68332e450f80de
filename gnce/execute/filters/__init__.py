"""FILTER, BIND, aggregates and ORDER BY over tables of bindings.

The arguments that recur throughout this package:

- A `table` is a C-contiguous int32 array (rows, columns) of term ids, with -1 where a variable is unbound.
- `arrays` is the graph's dictionary as a plain tuple, which passes into a kernel faster than a named one.
- `text` is the dictionary's uint8 array of all terms as N-Triples text. Kernels find a term in it with `locate`.
- Truth values are uint8 arrays (rows,) of FALSE, ERROR, TRUE or UNDECIDED, which `predicates` defines.
- Work and costs are counted in index lookups, each of which is `LOOKUP` units of gnce/bgp/work.py, or about 40 ns.

A condition is compiled to a tree of predicates. A common test, such as `?x < 5`, has a fast path: a kernel that decides
most rows from the dictionary's bytes. The rows that it leaves UNDECIDED, and all other expressions, are evaluated one
at a time by `gnce.sparql.expressions`.

- For the operators: `conditions` (FILTER and BIND), `aggregates`, `ordering`, `rows` (grouping), `terms` (ids for
  computed terms) and `value_index` (an RDF predicate's objects, sorted by value).
- Compiling a condition: `predicates`, `operands`, `term_predicates` and `text_predicates`.
- Kernels on terms: `lexical_forms`, `numeric_intervals` and `text_matching`.
"""
