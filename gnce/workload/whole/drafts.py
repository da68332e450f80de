"""A whole query under construction, together with one subgraph that matches it."""

from collections.abc import Collection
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
        self.favours_large = False
        """Whether predicates are drawn in proportion to their sizes, as people pick them."""
        self._variables = 0

    def group(self) -> Group:
        return Group(tuple(self.parts), tuple(self.filters))

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def take_group(self) -> Group:
        """Return the group so far, and start an empty one whose variables are new."""
        group = self.group()
        self.parts, self.filters, self.nodes = [], [], []
        return group

    def predicate(self, use: str) -> int:
        return self.survey.predicate(self.random, use, self.favours_large)

    def edge(self, use: str) -> Edge:
        """Draw a triple whose predicate suits the use."""
        return self.survey.edge_with(self.random, self.predicate(use))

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

    def edge_at(self, term: int, order: int = SPO, predicate: int | None = None) -> Edge:
        """Draw a triple out of the term (SPO) or into it (OPS). The draft fails if there is none."""
        edge = self.survey.edge_at(self.random, term, order, predicate)
        if edge is None:
            raise NoQueryError
        return edge

    def add_step(self, node: Node, order: int | None = None) -> Node:
        """Add a pattern out of the node (SPO), into it (OPS) or either way, and return its new variable's node."""
        if order is None:
            is_forward = self.survey.edge_at(self.random, node.term) is not None
            is_backward = self.survey.edge_at(self.random, node.term, OPS) is not None
            order = SPO if is_forward and (not is_backward or self.chance(0.6)) else OPS
        edge = self.edge_at(node.term, order)
        far = self.node(edge.object if order == SPO else edge.subject, edge.predicate, order == OPS)
        subject, target = (node, far) if order == SPO else (far, node)
        self.parts.append(Triple(subject.variable, self.text(edge.predicate), target.variable))
        return far

    def add_class(self, node: Node) -> None:
        """Add a pattern with a constant object that the node shares with many others, as a class would be."""
        edges = [self.edge_at(node.term) for _ in range(self.random.randint(1, 4))]
        edge = max(edges, key=lambda own: self.survey.subjects_of(own.predicate, own.object))
        self.parts.append(Triple(node.variable, self.text(edge.predicate), self.atom(edge.object, 1)))

    def add_context(self, node: Node) -> None:
        """Add up to two patterns on the node, of the kinds that people put beside the heart of a query."""
        for _ in range(self.random.choice((0, 0, 1, 1, 1, 2))):
            if self.chance(0.55) and self.survey.edge_at(self.random, node.term):
                self.add_class(node)
            else:
                self.add_step(node)

    def copy_of_patterns(self, shared: Collection[str] = ()) -> tuple[list[Part], dict[str, str]]:
        """Return the triple patterns so far with new variables but for the `shared`, and each variable's new name."""
        triples = [part for part in self.parts if isinstance(part, Triple)]
        variables = dict.fromkeys(atom for own in triples for atom in (own.subject, own.object) if atom[0] == "?")
        names = {name: name if name in shared else self.variable() for name in variables}
        return [
            Triple(names.get(own.subject, own.subject), own.predicate, names.get(own.object, own.object))
            for own in triples
        ], names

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
