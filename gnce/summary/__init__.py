"""The summary of the preset `compact`: a graph reduced to colours, and cardinality estimates from those alone.

    colour   a set of terms that behave alike in joins. In a query, a constant is its colour's number.
    link     the number of triples of one predicate from one colour to another.
    group    the links of one predicate at one colour, on the subjects' side or on the objects'.
    holders  the distinct terms of a group's colour that have its predicate on its side.
    list     the groups of one predicate on one side, in the order of their colours. Its number is
             2 * predicate row + side, so the list of the other side is list ^ 1.

A pattern's near end is the variable from which it is read, and its far end is the other. A set of variables, such as
`counted`, is an int64 with a bit for each. docs/compact.md describes the method.

    colouring, clustering  give each term a colour
    links                  the counts between colours
    term_table             from a term to its colour
    sketches               value samples and trigram counts, for filters
    files, graph           a summary on disk, and opened as a `Graph`
    trees                  a query as a spanning tree
    passing                message passing over that tree
    cycles                 a beam search that closes the cycles
    counting               the estimate of one connected query, from those three
    whole                  queries with any operators
"""
