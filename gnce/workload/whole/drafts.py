"""A whole query under construction, together with one subgraph that matches it."""

from random import Random
from typing import NamedTuple

from gnce.index.orders import FREE, OPS, SPO, Index
from gnce.jit.compiling import kernel
from gnce.numeric import Array
from gnce.sparql.algebra import Expression, Group, Part, Triple
from gnce.workload.shapes import CONSTANT_LEAF, EDGES, NODES, cycle, new_subgraph, path, restart, star, tree
from gnce.workload.whole.survey import Edge, Survey

_STAR, _PATH, _TREE, _CYCLE = range(4)
_SHAPE_WEIGHTS = (40, 20, 33, 7)
"""How often a subgraph is a star, a path, a tree or a cycle. More of one leaves fewer examples of the others."""


class NoQueryError(Exception):
    """This part of the graph lacks what the query needs, so the draw must start again."""


class Node(NamedTuple):
    """A variable that is bound in every solution."""

    variable: str
    term: int
    """Its value in the matching subgraph."""
    predicate: int
    is_subject: bool
    """The node's role: it is the subject, or else the object, of a triple with `predicate`."""


@kernel
def _grow(index: Index, predicates: Array, seed: int, start: int, shape: int, size: int) -> tuple[Array, Array]:
    """Grow a random subgraph of up to `size` edges, and return its `terms` and `edges` as in `Subgraph`.

    `shape` is _STAR, _PATH, _TREE or _CYCLE. Node 0 is the term `start`, or if that is FREE a random subject, drawn
    with the graph's `predicates`. The result is smaller where the graph has too few triples around it.
    """
    subgraph = new_subgraph(size)
    subgraph.random[0] = seed
    restart(index, predicates, subgraph)
    if start != FREE:
        subgraph.terms[0] = start
    if shape == _STAR:
        star(index, subgraph, 0, size)
    elif shape == _PATH:
        path(index, subgraph, size, False)
    elif shape == _CYCLE and size > 2:
        cycle(index, subgraph, size)
    else:
        tree(index, subgraph, size)
    return subgraph.terms[: subgraph.sizes[NODES]], subgraph.edges[: subgraph.sizes[EDGES]]


class Draft:
    """The parts and filters of a WHERE clause so far, and the `nodes` to which more can be attached."""

    def __init__(self, survey: Survey, random: Random) -> None:
        self.survey, self.random, self.text = survey, random, survey.graph.term_text
        self.parts: list[Part] = []
        self.filters: list[Expression] = []
        self.nodes: list[Node] = []
        self._variables = 0

    def group(self) -> Group:
        return Group(tuple(self.parts), tuple(self.filters))

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def variable(self) -> str:
        self._variables += 1
        return f"?v{self._variables}"

    def atom(self, term: int, constant_chance: float) -> str:
        """Return the term's text with this probability, unless it is a blank node, and otherwise a new variable."""
        return text if self.chance(constant_chance) and (text := self.text(term))[0] != "_" else self.variable()

    def node(self, term: int, predicate: int, is_subject: bool) -> Node:
        self.nodes.append(Node(self.variable(), term, predicate, is_subject))
        return self.nodes[-1]

    def add_edge(self, edge: Edge) -> tuple[Node, Node]:
        """Add a triple's pattern with two new variables, and return their nodes."""
        subject, target = self.node(edge.subject, edge.predicate, True), self.node(edge.object, edge.predicate, False)
        self.parts.append(Triple(subject.variable, self.text(edge.predicate), target.variable))
        return subject, target

    def add_subgraph(self, size: int, root: Node | None = None) -> None:
        """Add up to `size` patterns, grown from the root or from a random subject. Some leaves stay constants."""
        if not size:
            return
        survey, [shape] = self.survey, self.random.choices(range(len(_SHAPE_WEIGHTS)), _SHAPE_WEIGHTS)
        start, seed = root.term if root else FREE, self.random.getrandbits(62)
        terms, edges = (a.tolist() for a in _grow(survey.graph.index, survey.predicates, seed, start, shape, size))
        ends = [end for subject, _, target in edges for end in (subject, target)]
        atoms = {0: root.variable} if root else {}
        for subject, predicate, target in edges:
            for end in (subject, target):
                if end not in atoms:
                    atoms[end] = self.atom(terms[end], CONSTANT_LEAF if end and ends.count(end) == 1 else 0)
                    if atoms[end][0] == "?":
                        self.nodes.append(Node(atoms[end], terms[end], predicate, end == subject))
            self.parts.append(Triple(atoms[subject], self.text(predicate), atoms[target]))

    def entity(self) -> Node:
        """Return a random node whose term is not a literal."""
        entities = [node for node in self.nodes if self.text(node.term)[0] != '"']
        if not entities:
            raise NoQueryError
        return self.random.choice(entities)

    def peer(self, node: Node) -> int:
        """Return a random term that has the same role as the node's, in a triple with the same predicate."""
        edge = self.survey.edge_with(self.random, node.predicate)
        return edge.subject if node.is_subject else edge.object

    def branch(self, variable: str, term: int, constant_chance: float) -> tuple[list[Triple], str, int]:
        """Return a chain of one or two patterns that the term matches as the variable, and its last atom and term."""
        triples: list[Triple] = []
        length = 1 if self.chance(0.7) else 2
        while len(triples) < length:
            orders = (SPO, OPS) if self.chance(0.75) else (OPS, SPO)
            edge = self.survey.edge_at(self.random, term, orders[0]) or self.survey.edge_at(
                self.random, term, orders[1]
            )
            if edge is None:
                raise NoQueryError
            is_forward, predicate = edge.subject == term, self.text(edge.predicate)
            term = edge.object if is_forward else edge.subject
            if self.text(term)[0] == '"':  # People rarely join on a literal.
                length = len(triples) + 1
            far = self.atom(term, constant_chance if len(triples) + 1 == length else 0)
            triples.append(Triple(variable, predicate, far) if is_forward else Triple(far, predicate, variable))
            variable = far
        return triples, variable, term
