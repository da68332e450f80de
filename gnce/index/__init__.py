"""The graph as flat arrays, and the compiled kernels that read them.

Kernels use these arguments throughout. docs/method.md has a glossary.

    patterns  int32 (patterns, 3): a query. An atom of 0 or more is a term's id, and -1 - k is variable k.
    atoms     int32 (3,): one pattern.
    bindings  integers (variables,): each variable's term, or FREE.
    position  SUBJECT, PREDICATE or OBJECT.
    side      0 for the subject and 1 for the object, so that its position is 2 * side.
    random    int64 (1,): the state of the random number generator.
"""
