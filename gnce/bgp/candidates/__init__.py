"""Prune a query's candidates, so that it can be counted or sampled without the index. See docs/method.md.

    workspace  the arrays that hold a query's candidates, and the pairs of them that its patterns join
    pruning    reads the patterns, drops each candidate that lacks a partner, and sums the query's trees
    weights    lets the caller weigh a variable's candidates, which is how operators take part
    core       what is left of a cyclic query, as sorted neighbour lists
    orders     the order in which to bind the core's variables
    beam       samples the core's solutions breadth first, guided by the mini-bucket bound

An edge is a pattern between two join variables. Any other pattern only multiplies the weights of its variable's
candidates. An end is 2 * pattern + side, where side 0 is the subject and 1 the object. So `end >> 1` is its pattern,
`end & 1` its side, and `end ^ 1` the pattern's other end.
"""
