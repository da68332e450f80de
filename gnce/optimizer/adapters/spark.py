"""Spark keeps the order in which joins are written, while its cost-based optimizer is off, as it is by default."""

from typing import TYPE_CHECKING

from gnce.errors import GnceError, QueryError
from gnce.estimator.estimator import Estimator
from gnce.execute.graph import Graph
from gnce.optimizer.adapter import Adapter, JoinOrder
from gnce.optimizer.join_graph import prefixes
from gnce.optimizer.planner import read_query
from gnce.sparql.parsing import parse_query
from gnce.sparql.query import Query, QueryLike
from gnce.storage.local import Store
from gnce.storage.locations import Location
from gnce.storage.workdir import Workdir

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_POSITIONS = ("subject", "predicate", "object")


class SparkAdapter(Adapter["DataFrame"]):
    """Over one version of a work directory's tables, and the graph of a model that has the same ids."""

    row_seconds, open_world = 1e-6, False

    def __init__(self, spark: "SparkSession", store: Store, graph: Graph, broadcast_rows: int) -> None:
        self._spark, self._graph, self._broadcast_rows = spark, graph, broadcast_rows
        reader = spark.read.format("delta")
        self._edges, self.terms = (reader.load(store.uri(f"tables/{name}")) for name in ("edges", "terms"))

    def follow(self, order: JoinOrder) -> "DataFrame":
        joined = order.sizes.estimates(prefixes(order.positions))
        sides = order.sizes.estimates([1 << position for position in order.positions])
        scans, rows = self.scans(order.query), self._spark.range(1).select()
        for step, position in enumerate(order.positions):
            bounds = joined[step - 1].upper_bound, sides[step].upper_bound
            rows = self._join(rows, scans[position], *bounds) if step else scans[position]
        return self._with_texts(order.query, rows)

    def scans(self, query: Query) -> list["DataFrame"]:
        """Each pattern's rows. Variable n is the column vn, since Spark's names would not tell ?a from ?A."""
        from pyspark.sql import functions as F

        scans = []
        for atoms in self._graph.encode(query).tolist():
            rows, columns = self._edges, dict[int, str]()
            for name, atom in zip(_POSITIONS, atoms, strict=True):
                if atom >= 0 or atom in columns:
                    rows = rows.where(F.col(name) == (atom if atom >= 0 else F.col(columns[atom])))
                else:
                    columns[atom] = name
            scans.append(rows.select([F.col(name).alias(f"v{-1 - atom}") for atom, name in columns.items()]))
        return scans

    def _join(self, left: "DataFrame", right: "DataFrame", left_bound: float, right_bound: float) -> "DataFrame":
        shared = [name for name in left.columns if name in right.columns]
        if min(left_bound, right_bound) > self._broadcast_rows:  # Or Spark would broadcast on a guess of its own.
            right = right.hint("merge" if shared else "shuffle_replicate_nl")
        elif right_bound > self._broadcast_rows:
            left = left.hint("broadcast")
        else:  # Even if it is the larger side: scans are broadcast at once, but a join's result waits for the join.
            right = right.hint("broadcast")
        return left.join(right, shared) if shared else left.crossJoin(right)

    def _with_texts(self, query: Query, rows: "DataFrame") -> "DataFrame":
        """The solutions get no hint: broadcast once for each column, they would take longer than all the joins."""
        from pyspark.sql import functions as F

        variables = dict.fromkeys(atom for atom in query.atoms if atom[0] == "?")
        names = {number: atom[1:] for number, atom in enumerate(variables) if not atom.startswith("?_:")}
        are_few = self._graph.term_count <= self._broadcast_rows
        for number in names:
            texts = self.terms.select(F.col("id").alias(f"v{number}"), F.col("text").alias(f"t{number}"))
            rows = rows.join(texts.hint("broadcast") if are_few else texts, f"v{number}")
        return rows.select([F.col(f"t{number}").alias(name) for number, name in names.items()])


class SparkGraph:
    """A work directory's graph, on which basic graph patterns run as DataFrames. The session must have Delta.

    A side of a join is broadcast only if the guaranteed bound on its rows is at most `broadcast_rows`.
    """

    def __init__(self, workdir: Location, spark: "SparkSession", *, broadcast_rows: int = 500_000) -> None:
        self._workdir, self._spark, self._broadcast_rows = workdir, spark, broadcast_rows
        self._signature: str | None = None
        self._follow_updates()

    def _follow_updates(self) -> None:
        """The ids and the bounds must be those of the graph that the tables now hold."""
        opened = Workdir.open(self._workdir)
        if opened.state.graph_signature == self._signature:
            return
        self._estimator = Estimator(self._workdir)
        if self._estimator.model.manifest.graph.signature != opened.state.graph_signature:
            raise GnceError(
                f"The live model has another graph than the tables of {self._workdir}, so its bounds do not hold "
                f"there. Bring it up to date: gnce update --workdir {self._workdir}"
            )
        self._adapter = SparkAdapter(
            self._spark, opened.store, Graph.open(opened.index(), arrays=()), self._broadcast_rows
        )
        self._signature = opened.state.graph_signature

    def solutions(self, query: QueryLike, *, cautious: bool = False) -> "DataFrame":
        """A row for each solution, and a column for each variable, with its term in N-Triples form."""
        self._follow_updates()
        parsed = parse_query(query, self._estimator.prefixes)
        if parsed.left_out:
            raise QueryError(
                f"The query uses {' and '.join(parsed.left_out)}, but only a basic graph pattern runs here. "
                "Leave that out, and apply it to the DataFrame."
            )
        return self._adapter.follow(
            self._adapter.order(self._estimator, *read_query(self._estimator, parsed), cautious)
        )
