"""Each rule on small examples, and all of them against the plan as it was written."""

import os

import pytest

from gnce.execute.counting import count_translated
from gnce.execute.translation import Translation
from gnce.logical_plan import rewrites
from gnce.logical_plan.rewrites import FOR_EXECUTION
from gnce.logical_plan.rules.base import Rule, rewrite
from tests.any_order import JoinDrawer
from tests.logical_plan.shapes import plan_of, shape_of
from tests.plain_graph import plain_graph
from tests.random_queries import CornerDrawer, timed_graph

RULES = {name: rule for name, rule in vars(rewrites).items() if isinstance(rule, Rule)}
QUERIES_A_GRAPH = 100
GRAPHS = int(os.environ.get("GNCE_RANDOM_QUERIES", 500)) // QUERIES_A_GRAPH
UNCHANGED = None
FALSE = '"false"^^<http://www.w3.org/2001/XMLSchema#boolean>'

EXAMPLES = {
    "split_conjunctions": [
        ("?a :p0 ?b FILTER(?a && (?b && ?c))", "{?a :p0 ?b; filter ?a; filter ?b; filter ?c}"),
        ("?a :p0 ?b FILTER(?a || ?b && ?c)", UNCHANGED),
    ],
    "exists_to_semi_join": [
        ("?a :p0 ?b FILTER EXISTS { ?b :p1 ?c }", "{?a :p0 ?b; semi-join {?b :p1 ?c}}"),
        ("?a :p0 ?b FILTER(!EXISTS { ?b :p1 ?c })", "{?a :p0 ?b; anti-join {?b :p1 ?c}}"),
        ("?a :p0 ?b FILTER(!NOT EXISTS { ?b :p1 ?c })", "{?a :p0 ?b; semi-join {?b :p1 ?c}}"),
        ("?a :p0 ?b FILTER(?a = ?b || EXISTS { ?b :p1 ?c })", UNCHANGED),
        ("?a :p0 ?b BIND(EXISTS { ?b :p1 ?c } AS ?has) FILTER(?has)", UNCHANGED),
    ],
    "decide_optional": [
        ("?a :p0 ?b OPTIONAL { ?b :p1 ?c } FILTER(!BOUND(?c))", "{?a :p0 ?b; anti-join {?b :p1 ?c}}"),
        ("?a :p0 ?b OPTIONAL { ?b :p1 ?c } FILTER(isIRI(?c))", "{?a :p0 ?b; ?b :p1 ?c; filter ISIRI(?c)}"),
        ("?a :p0 ?b OPTIONAL { ?b :p1 ?c } FILTER(isIRI(?c) || isIRI(?a))", UNCHANGED),
        ("?a :p0 ?b OPTIONAL { ?b :p1 ?c } OPTIONAL { ?b :p2 ?c } FILTER(!BOUND(?c))", UNCHANGED),
        ("?a :p0 ?c FILTER EXISTS { ?a :p0 ?b OPTIONAL { ?b :p1 ?c } FILTER(!BOUND(?c)) }", UNCHANGED),
    ],
    "iri_filter_to_values": [
        ("?a :p0 ?b FILTER(?a IN (:n0, :n1, :n0))", "{?a :p0 ?b; values ?a}"),
        ("?a :p0 ?b FILTER(:n0 = ?a || ?a = :n1)", "{?a :p0 ?b; values ?a}"),
        ("?a :p0 ?b FILTER(?b = 1)", UNCHANGED),  # 1.0 passes too.
        ("?a :p0 ?b OPTIONAL { ?b :p1 ?c } FILTER(?c = :n0)", UNCHANGED),  # VALUES would join with an unbound ?c.
    ],
    "equality_to_lookup": [
        ("?a :p0 ?b . ?c :p1 ?d FILTER(?b = ?c)", "{?a :p0 ?b . ?c :p1 ?d; equality ?b ?c; filter ?b = ?c}"),
        ("?a :p0 ?b OPTIONAL { ?b :p1 ?c } FILTER(?a = ?c)", UNCHANGED),
        ("?a ?c ?b . ?c :p1 ?d FILTER(?b = ?a + ?d)", "{?a ?c ?b . ?c :p1 ?d; equality ?b; filter ?b = ?a + ?d}"),
        ("?a :p0 ?b FILTER(?a + ?b = ?b)", UNCHANGED),
    ],
    "order_to_lookup": [
        (
            "?a :p0 ?b . ?c :p1 ?d FILTER(ABS(?b - ?d) < 2)",
            "{?a :p0 ?b . ?c :p1 ?d; range ?b; range ?d; filter ABS(?b - ?d) < 2}",
        ),
        (
            "?a :p0 ?b VALUES ?c { 1 } FILTER(?b > ?c) FILTER(?b - 2 < ?c)",
            "{?a :p0 ?b; values ?c; filter ?b > ?c; range ?b; filter ?b - 2 < ?c}",
        ),
        ("?a :p0 ?b . ?c :p1 ?d FILTER(?b * ?d < 2)", UNCHANGED),
        ("?a :p0 ?b . ?c :p1 ?d FILTER(?b < ?d + RAND())", UNCHANGED),
        ("?a :p0 ?b OPTIONAL { ?b :p1 ?c } FILTER(?b < ?c)", UNCHANGED),
    ],
    "split_alternatives": [
        (
            "?a :p0 ?b . ?c :p1 ?d FILTER(?b IN (?c, ?d))",
            "{union({?a :p0 ?b . ?c :p1 ?d; equality ?b ?c; filter ?b = ?c}; "
            f"{{?a :p0 ?b . ?c :p1 ?d; equality ?b ?d; filter ?b = ?d; filter !COALESCE(?b = ?c, {FALSE})}})}}",
        ),
        ("?a :p0 ?b . ?b :p1 ?c FILTER(?a = ?b || ?a = ?c)", UNCHANGED),  # There is no cross product to spare.
        ("?a :p0 ?b . ?c :p1 ?d FILTER(?b = ?c || ?b < ?d)", UNCHANGED),
        ("?a :p0 ?b { SELECT * { ?c :p1 ?d } LIMIT 2 } FILTER(?b IN (?c, ?d))", UNCHANGED),
    ],
    "inline_binds": [
        (
            "?a :p0 ?b BIND(STR(?b) AS ?c) BIND(LCASE(?c) AS ?d) FILTER(CONTAINS(?d, ?c))",
            "{?a :p0 ?b; extend ?c; extend ?d; filter CONTAINS(LCASE(STR(?b)), STR(?b))}",
        ),
        ("?a :p0 ?b BIND(?b + 1 AS ?c) FILTER(BOUND(?c))", UNCHANGED),
        ("?a :p0 ?b BIND(?b + 1 AS ?c) ?a :p1 ?c FILTER(isIRI(?c))", UNCHANGED),
        ("?a :p0 ?b BIND(STR(?d) AS ?c) ?a :p1 ?d FILTER(?c)", UNCHANGED),
        ("?a :p0 ?b BIND(RAND() AS ?c) FILTER(?c = ?c)", UNCHANGED),
        ("?a :p0 ?b BIND(EXISTS { ?b :p1 ?c } AS ?has) FILTER(?has)", UNCHANGED),
        ("?a :p0 ?c OPTIONAL { ?a :p1 ?b BIND(?b + 1 AS ?c) FILTER(isIRI(?c)) }", UNCHANGED),
        ("?a :p0 ?c FILTER EXISTS { ?a :p1 ?b BIND(?b + 1 AS ?c) FILTER(isIRI(?c)) }", UNCHANGED),
        (f"?a :p0 ?b BIND(CONCAT({'?b, ' * 9}?b) AS ?c) FILTER(CONCAT({'?c, ' * 9}?c))", UNCHANGED),
    ],
    "bind_to_lookup": [
        ("?a :p0 ?b BIND(STR(?b) AS ?c) ?d :p1 ?c", "{?a :p0 ?b; equality ?b; extend ?c; ?d :p1 ?c}"),
        ("?a :p0 ?b BIND(?b + 1 AS ?c) ?d :p1 ?c", "{?a :p0 ?b; equality ?b; extend ?c; ?d :p1 ?c}"),  # It may fail.
        ("BIND(:n0 AS ?a) ?a :p0 ?b", "{values ?a; ?a :p0 ?b}"),
        ("?a :p0 ?b BIND(?b AS ?c)", UNCHANGED),
    ],
    "distinct_before_computing": [
        ("SELECT DISTINCT (STR(?b) AS ?c) { ?a :p0 ?b }", "distinct({distinct({{?a :p0 ?b}}); extend ?c})"),
        ("SELECT DISTINCT ?a (STR(?b) AS ?c) { ?a :p0 ?b }", UNCHANGED),
        ("SELECT DISTINCT (UUID() AS ?c) { ?a :p0 ?b }", UNCHANGED),
    ],
    "distinct_in_each_branch": [
        (
            "SELECT DISTINCT ?c { ?a :p0+ ?c . ?b :p1* ?c . ?c :p2 ?d }",
            "distinct({distinct({closure ?a ?c}); distinct({closure ?c ?b}); ?c :p2 ?d})",
        ),
        ("SELECT DISTINCT ?c { ?a :p0+ ?c . ?b :p1* ?c FILTER(?a != ?b) }", UNCHANGED),
        ("SELECT DISTINCT ?c { ?a :p0 ?c . ?b :p1 ?c }", UNCHANGED),
    ],
    "group_each_branch": [
        (
            "SELECT (COUNT(DISTINCT ?b) AS ?n) (MAX(?c) AS ?m) { ?a :p0 ?b . ?a :p1 ?c } GROUP BY ?a",
            "{{grouping({?a :p0 ?b}); grouping({?a :p1 ?c})}; extend ?n; extend ?m}",
        ),
        ("SELECT (COUNT(?b) AS ?n) (MAX(?c) AS ?m) { ?a :p0 ?b . ?a :p1 ?c } GROUP BY ?a", UNCHANGED),
        ("SELECT (MIN(?b) AS ?n) (MAX(?c) AS ?m) { ?a :p0 ?b . ?d :p1 ?c }", UNCHANGED),
    ],
    "drop_redundant_distinct_in_aggregates": [
        (
            "SELECT ?a { ?a :p0 ?b } GROUP BY ?a HAVING(COUNT(DISTINCT ?b) > 1)",
            "{grouping({?a :p0 ?b}); filter COUNT(DISTINCT ?b) > 1}",
        ),
        ("SELECT ?a { ?a :p0 ?b . ?b :p1 ?c } GROUP BY ?a HAVING(COUNT(DISTINCT ?c) > 1)", UNCHANGED),
    ],
    "inline_values": [
        (
            "VALUES ?k { 1 2 } ?a :p0 ?b FILTER(?b > ?k)",
            "{union({values ?k; ?a :p0 ?b; filter ?b > 1}; {values ?k; ?a :p0 ?b; filter ?b > 2})}",
        ),
        ("VALUES ?k { 1 UNDEF } ?a :p0 ?b FILTER(?b > ?k)", UNCHANGED),
        ("VALUES ?k { 1 2 } ?a :p0 ?b, ?k FILTER(?b > ?k)", UNCHANGED),
    ],
    "split_distinct_by_optional": [
        (
            "SELECT DISTINCT ?c { ?a :p0 ?b OPTIONAL { ?b :p1 ?c } }",
            "union(distinct({?a :p0 ?b; ?b :p1 ?c}); distinct({?a :p0 ?b; anti-join {?b :p1 ?c}}))",
        ),
        ("SELECT DISTINCT ?c { ?a :p0 ?b OPTIONAL { ?b :p1 ?c } OPTIONAL { ?b :p2 ?c } }", UNCHANGED),
    ],
    "merge_filters": [
        ("?a :p0 ?b FILTER(?b > 1) FILTER(?a) FILTER(?b < 3)", "{?a :p0 ?b; filter ?b > 1 && ?b < 3; filter ?a}"),
        ("?a :p0 ?b FILTER(?a) FILTER(?b)", UNCHANGED),
    ],
    "drop_unrelated_minus": [
        ("?a :p0 ?b MINUS { ?c :p1 ?d }", "{?a :p0 ?b}"),
        ("MINUS { ?a :p1 ?d } ?a :p0 ?b", "{?a' :p0 ?b}"),
        ("?a :p0 ?b MINUS { ?a :p1 ?d }", UNCHANGED),
    ],
    "drop_redundant_distinct": [
        ("SELECT DISTINCT ?b ?a { ?a :p0 ?b }", "{?a :p0 ?b}"),
        ("SELECT DISTINCT ?a { ?a :p0 ?b } GROUP BY ?a", "grouping({?a :p0 ?b})"),
        ("SELECT DISTINCT ?a { ?a :p0 ?b }", UNCHANGED),
        ("SELECT DISTINCT * { ?a :p0|:p0 ?b }", UNCHANGED),
        ("SELECT DISTINCT * { ?a :p0 [] }", UNCHANGED),
        ("SELECT DISTINCT (COUNT(*) AS ?n) { ?a :p0 ?b } GROUP BY ?a", UNCHANGED),
    ],
    "inline_subquery": [("?a :p0 ?b { SELECT ?a { ?a :p1 ?b } }", "{?a :p0 ?b; {?a :p1 ?b'}}")],
    "inline_path": [("?a :p0|:p1/^:p2 ?b", "{{union({?a :p0 ?b}; {?a :p1 ?_; ?b :p2 ?_})}}")],
    "inline_groups": [
        ("?a :p0 ?b { ?b :p1 ?c FILTER(?c) }", "{?a :p0 ?b; ?b :p1 ?c; filter ?c}"),
        ("?a :p0 ?b { ?c :p1 ?d OPTIONAL { ?d :p2 ?a } }", UNCHANGED),  # The OPTIONAL would see the outer ?a.
        ("?a :p0 ?b { ?c :p1 ?d FILTER(RAND() < 2) }", UNCHANGED),
        (
            "SELECT * { ?a :p0 ?b OPTIONAL { ?b :p1 ?c } } VALUES ?c { :n0 }",
            "{?a :p0 ?b; left_join({?b :p1 ?c}); values ?c}",
        ),
    ],
    "inline_plain_groups": [
        ("?a :p0 ?b { { ?b :p1+ ?c } }", "{?a :p0 ?b; closure ?b ?c}"),
        ("?a :p0 ?b { ?b :p1 ?c FILTER(?c) }", UNCHANGED),
        ("SELECT (STR(?b) AS ?c) { ?a :p0 ?b }", UNCHANGED),
        ("?a :p0 ?b GRAPH ?g { ?b :p1 ?c }", UNCHANGED),
    ],
}


class RuleDrawer(CornerDrawer):
    """With more of what the rules look for, and with | and ! outside a repetition, which pyoxigraph counts wrongly."""

    def condition(self, depth):
        tests = f"{self.variable()} = {self.variable()}", f"{self.variable()} = <urn:n1>", super().condition(depth)
        tests += (f"STR({self.variable()}) = {self._one_of('STR', '1 + ')}({self.variable()})",)
        return f"({' && '.join(self._draw.sample(tests, self._draw.randint(1, 2)))})"

    def select(self, depth=3, is_inner=False):
        if (chance := self._draw.random()) < 0.8:
            return super().select(depth, is_inner)
        if chance < 0.9:
            return self._branches()
        computed = f"({self._one_of('STR', 'isIRI', '1 + ')}({self.variable()}) AS {self.new_variable()})"
        return f"SELECT DISTINCT {self._one_of('', self.variable)} {computed} {self.group(depth - 1)}"

    def _branches(self):
        """They meet at the keys, and at times elsewhere."""
        keys, ends = [self.variable(), self.variable()], [self.new_variable(), self.new_variable()]
        paths = "<urn:p0>", "^<urn:p1>", "<urn:p1>+", "(<urn:p0>|<urn:p2>)*"
        links = [(end, key) for end in ends for key in self._draw.sample(keys, self._draw.randint(1, 2))]
        body = " ".join(f"{end} {self._one_of(*paths)} {key} ." for end, key in links)
        body += self._one_of("", self.triple, f"FILTER({self._one_of(*ends)} != {self._one_of(*keys, *ends)})")
        if self._draw.random() < 0.5:
            return f"SELECT DISTINCT {' '.join(dict.fromkeys(keys))} {{ {body} }}"
        first, second = (
            f"{self._one_of('COUNT(DISTINCT ', 'COUNT(DISTINCT ', 'MAX(', 'COUNT(')}{end})" for end in ends
        )
        return f"SELECT {keys[0]} {{ {body} }} GROUP BY {' '.join(keys)} HAVING(STR({first}) >= STR({second}))"

    def part(self, depth):
        if (chance := self._draw.random()) < 0.8:
            return super().part(depth)
        if chance < 0.9:
            return self._join_by_value()
        inner, new = self.variable(), self._one_of(self.variable, self.new_variable)
        test = self._one_of(f"!BOUND({new})", f"BOUND({new})", f"isIRI({new})", f"{new} != {self.variable()}")
        return f"OPTIONAL {{ {inner} <urn:p1> {new} . {self._one_of('', lambda: self.part(0))} }} FILTER({test})"

    def _join_by_value(self):
        first, second, other = self.variable(), self.variable(), self.variable()
        subject, value, computed = (self.new_variable() for _ in range(3))
        test = self._one_of(
            f"{value} IN ({first}, {second})",
            f"{first} = {subject} || {first} = {value}",
            f"{value} >= {first} && {value} < {second} + 2",
            f"{value} = {first}",
            f"ABS({value} - {first}) <= 1",
            f"COALESCE({computed}, 1) <= {first}",
        )
        bind = f"BIND({self._one_of('', 'STR', '1 + ')}({self._one_of(value, other)}) AS {computed})"
        if self._draw.random() < 0.3:
            bind = f"VALUES {computed} {{ {self.term()} {self._one_of('', 'UNDEF', self.term)} }}"
            test = self._one_of(f"{value} != {computed}", f"STR({first}) <= STR({computed})")
        return f"{self._one_of('', f'{first} <urn:p0> {second} .')} {subject} <urn:p1> {value} {bind} FILTER({test})"

    def triple(self):
        return f"{self.end()} {self.inner_path()} {self.end()} ." if self._draw.random() < 0.1 else super().triple()


def solutions(graph, plan, rules):
    return plan.window.kept_of(count_translated(Translation(graph, plan, rules)))


@pytest.fixture(scope="module")
def graph():
    return plain_graph(timed_graph(0, 70)).opened


def test_each_rule_has_examples():
    assert EXAMPLES.keys() == RULES.keys()


@pytest.mark.parametrize(
    ("rule", "text", "expected"), [(rule, *example) for rule, examples in EXAMPLES.items() for example in examples]
)
def test_a_rule_on_its_examples(graph, rule, text, expected):
    plan = plan_of(text)
    rewritten = rewrite(plan.root, [RULES[rule]])
    assert rewritten is plan.root if expected is UNCHANGED else shape_of(plan, rewritten) == expected
    assert solutions(graph, plan, [RULES[rule]]) == solutions(graph, plan, [])


@pytest.mark.parametrize("seed", range(GRAPHS))
def test_no_rule_changes_a_count_alone_or_with_the_others(seed):
    graph = plain_graph(timed_graph(seed, 30)).opened
    for number in range(seed * QUERIES_A_GRAPH, (seed + 1) * QUERIES_A_GRAPH):
        drawer = RuleDrawer(number)
        text = drawer.select(1 + number % 3) if number % 4 else JoinDrawer(number).query(2)
        if drawer.unordered:  # The standard allows it several counts.
            continue
        plan = plan_of(text)
        expected, changing = solutions(graph, plan, []), [own for own in RULES.values() if _changes(own, plan)]
        for rules in FOR_EXECUTION, FOR_EXECUTION * 2, FOR_EXECUTION[::-1], *([rule] for rule in changing):
            assert solutions(graph, plan, rules) == expected, (text, [rule.apply.__name__ for rule in rules])


def _changes(rule, plan):
    return rewrite(plan.root, [rule]) is not plan.root


def test_the_random_queries_meet_every_rule():
    plans = [plan_of(RuleDrawer(number).select(1 + number % 3)) for number in range(500) if number % 4]
    assert [name for name, rule in RULES.items() if not any(_changes(rule, plan) for plan in plans)] == []
