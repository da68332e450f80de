"""A graph as colours, which are groups of terms that behave alike in joins, and estimates from those alone.

    link   the triples of one predicate from one colour to another, as their number.
    group  the links of one predicate at one colour, on the subjects' side or on the objects'.
    list   the groups of one predicate on one side, in the order of their colours. Its number is 2 * row + side,
           where `row` is the predicate's in `Statistics.predicates`.

In a query, a constant is its colour's number.
"""
