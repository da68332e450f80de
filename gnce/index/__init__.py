"""The graph as flat arrays, the files that hold them, and the only code that knows their layout.

Other packages read an `Index`, `Statistics`, `Degrees` or `Dictionary` through the accessors beside its class, and
never through its fields. An `@accessor` is inlined into kernels, and runs as plain Python when Python calls it.

    orders         the triples in four sorted orders, and lookups of triple patterns
    statistics     counts and degrees of terms and predicates
    dictionary     terms to ids and back
    opening        mapping those arrays, after unpacking them into the machine's cache
    parts          the compressed files of an index
    repacking      the migration of an index of format 1
    arrays         named tuples of arrays as .npy files
    triple_blocks  triples as text, before they have ids
    searching, sorting, hashing    the primitives under all of these

Kernels use these arguments throughout. docs/method.md has a glossary.

    patterns  int32 (patterns, 3): a query. An atom of 0 or more is a term's id, and -1 - k is variable k.
    atoms     int32 (3,): one pattern.
    bindings  integers (variables,): each variable's term, or FREE.
    position  SUBJECT, PREDICATE or OBJECT.
    side      0 for the subject and 1 for the object, so that its position is 2 * side.
    random    int64 (1,): the state of the random number generator.
"""
