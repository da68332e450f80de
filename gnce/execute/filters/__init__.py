"""FILTER, BIND, aggregates and ORDER BY over tables of bindings.

The arguments that recur throughout this package:

- A `table` is a C-contiguous int32 array (rows, columns) of term ids, with -1 where a variable is unbound.
- `arrays` is `Terms.arrays`: the texts of the graph's terms and of the computed ones, as kernels take them.
- `text` is the uint8 array that holds a term as N-Triples text. Kernels find one by `text_of` and `locate`.
- Truth values are uint8 arrays (rows,) of FALSE, ERROR, TRUE or UNDECIDED, which `predicates` defines.
- Work and costs are in the units of `gnce.metering`. Each step charges `Terms.meter` itself, and may be begun again
  after the meter has stopped it.

An expression is compiled to a tree of steps on whole columns. A common one, such as `?x < 5` or `LCASE(?x)`, has a fast
path: a kernel that decides most rows from the terms' bytes. The rows that it leaves, and all other expressions, are
evaluated one at a time by `gnce.sparql.expressions`.

- For the operators: `conditions` (FILTER and BIND), `aggregates`, `ordering`, `join_keys`, `rows` (grouping), `terms`
  (ids for computed terms) and `value_index` (an RDF predicate's distinct terms).
- Compiling an expression: `compiling`, `predicates`, `operands`, `term_predicates` and `text_predicates`.
- Finding the terms that pass a condition: `listing` and `needles`.
- Kernels on terms: `computed_terms`, `lexical_forms`, `numeric_intervals`, `decimals`, `sums`, `text_matching` and
  `text_functions`.
"""
