"""The rules that let a join by value, or on a computed term, be a lookup."""

from collections.abc import Iterator, Sequence

from gnce.logical_plan.nodes import (
    Bgp,
    Equality,
    Extend,
    Filter,
    Group,
    Limit,
    Node,
    Range,
    Scalar,
    Union,
    Values,
    variables_in,
)
from gnce.logical_plan.rules.base import bound_twice, may_be_copied, replacing, rule_for, settled_filters
from gnce.rdf.values.value import BOOLEAN, DATATYPES
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import outline
from gnce.sparql.scopes import conjuncts

_MOST_COMPARISONS = 16
"""Of a group, that become limits. More narrows more ranges, and each is one more operator to consider at every step."""
_MOST_ALTERNATIVES = 4
"""The branches into which a group is split. More spares more cross products, and repeats more work."""
_FALSE = f'"false"^^{DATATYPES[BOOLEAN]}'

_Summands = tuple[tuple[int, Expression], ...]


def _equality_of(test: Expression, variables: dict[str, int], certain: int) -> Equality | None:
    if not isinstance(test, Call) or test.name not in ("=", "SAMETERM") or len(variables) < 2:
        return None
    first, second = (Scalar.of(side, variables) for side in test.arguments)
    targets = sum(side.reads & certain for side in (first, second) if len(side.variables) == 1)
    if targets and first.reads and second.reads and not first.reads & second.reads:
        return Equality((first, second), targets, test.name == "SAMETERM")
    return None


@rule_for(Group, Filter)
def equality_to_lookup(group: Group) -> Node:
    """FILTER(f(?a) = g(?b)) gains an `Equality` before it, so that one side is looked up from the other."""
    hinted = {}
    for step, certain in settled_filters(group, ("=", "SAMETERM")).items():
        test, variables, is_volatile = step.scalar
        if not is_volatile and (equality := _equality_of(test, variables, certain)):
            hinted[step] = equality, step
    return replacing(group, hinted)


@rule_for(Group, Extend)
def bind_to_lookup(group: Group) -> Node:
    """Where another step joins on a BIND's variable, either can come first. So BIND(<a> AS ?b) becomes VALUES, and
    BIND(f(?a) AS ?b) gains an `Equality`.
    """
    again, certain = bound_twice(group), 0
    replacements: dict[Node, Sequence[Node]] = {}
    for step in group.steps if again and not group.has_volatile_step else ():
        if isinstance(step, Extend) and step.binds & again:
            if isinstance(term := step.scalar.expression, str) and term[0] != "?":
                replacements[step] = [Values([step.variable], [[term]])]
            elif step.reads.bit_count() == 1 and step.reads & certain & ~step.binds:
                sides = step.scalar, Scalar.of_variable(step.variable)
                replacements[step] = Equality(sides, step.reads, compares_terms=True, is_bind=True), step
        certain |= step.certain
    return replacing(group, replacements)


def _solved(
    side: Expression, name: str, is_upper: bool, limit: _Summands
) -> Iterator[tuple[Expression, bool, _Summands]]:
    """Given a limit on the side, those on the part of it that has the variable, once sums and ABS are undone."""
    arguments = side.arguments if isinstance(side, Call) and side.name in ("+", "-", "ABS") else ()
    places = [place for place, own in enumerate(arguments) if name in outline(own).variables]
    if not isinstance(side, Call) or len(places) != 1 or (side.name == "ABS" and not is_upper):
        yield side, is_upper, limit
        return
    signs = [1, -1][-len(arguments) :] if side.name == "-" else [1] * len(arguments)
    [place] = places
    limit += tuple((-signs[other], own) for other, own in enumerate(arguments) if other != place)
    for sign in (1, -1) if side.name == "ABS" else (signs[place],):
        signed = tuple((sign * own, summand) for own, summand in limit)
        yield from _solved(arguments[place], name, is_upper == (sign > 0), signed)


def _limits(comparison: Scalar, targets: int) -> Iterator[tuple[Scalar, Limit]]:
    """What it says of each of the targets that stands on just one of its sides."""
    test, variables, _ = comparison
    assert isinstance(test, Call)
    lesser, greater = test.arguments if test.name[0] == "<" else test.arguments[::-1]
    for side, other, is_upper in (lesser, greater, True), (greater, lesser, False):
        for name, variable in Scalar.of(
            side, variables, targets & ~Scalar.of(other, variables).reads
        ).variables.items():
            for part, is_at_most, summands in _solved(side, name, is_upper, ((1, other),)):
                limit = Limit(is_at_most, tuple((sign, Scalar.of(own, variables)) for sign, own in summands))
                if (value := Scalar.of(part, variables)).reads == 1 << variable and limit.reads:
                    yield value, limit


@rule_for(Group, Filter)
def order_to_lookup(group: Group) -> Node:
    """Filters such as ?b > ?a and ABS(?a - ?b) < 5 gain a `Range` for each variable of a pattern that they limit."""
    comparisons = settled_filters(group, ("<", "<=", ">", ">="))
    joining = [step for step in comparisons if len(step.scalar.variables) > 1 and not group.has_volatile_step]
    if not joining:
        return group
    in_patterns = Group([step for step in group.steps if isinstance(step, Bgp)]).binds
    ranges: dict[tuple[Expression, int], Range] = {}
    for step in joining[:_MOST_COMPARISONS]:
        for value, limit in _limits(step.scalar, comparisons[step] & in_patterns):
            earlier = ranges.get(key := (value.expression, value.reads))
            ranges[key] = Range(value, [*earlier.limits, limit] if earlier else [limit])
    return replacing(group, {joining[-1]: [*ranges.values(), joining[-1]]}) if ranges else group


def _alternatives(test: Expression) -> list[Expression]:
    """Tests of which one is true wherever this one is."""
    if isinstance(test, Call) and test.name == "||":
        return [own for argument in test.arguments for own in _alternatives(argument)]
    if isinstance(test, Call) and test.name == "IN":
        return [Call("=", (test.arguments[0], member)) for member in test.arguments[1:]]
    return [test]


def _connected_to(variables: int, group: Group) -> int:
    """The variables that the group's patterns, other joins and equalities connect with these."""
    links = [step.uses for step in group.steps if step.is_joined and not isinstance(step, Bgp)]
    links += [step.uses for step in group.steps if isinstance(step, Equality)]
    links += [variables_in(pattern) for step in group.steps if isinstance(step, Bgp) for pattern in step.patterns]
    before = 0
    while variables != before:
        before = variables
        for link in links:
            variables |= link if link & variables else 0
    return variables


@rule_for(Group, Filter)
def split_alternatives(group: Group) -> Node:
    """Where only FILTER(?a = ?b || ?a = ?c) or ?a IN (?b, ?c) joins two parts, the group becomes a UNION with a lookup
    for each equality. A branch leaves out the rows for which an earlier equality is true.
    """
    for step, certain in settled_filters(group, ("||", "IN", "&&")).items():
        variables = step.scalar.variables
        for tests in map(_alternatives, conjuncts([step.scalar.expression]) if len(variables) > 1 else ()):
            if not 1 < len(tests) <= _MOST_ALTERNATIVES:
                continue
            hints = [hint for test in tests if (hint := _equality_of(test, variables, certain))]
            if len(hints) < len(tests) or not may_be_copied(group, len(tests)):
                continue
            if any(_connected_to(hint.sides[0].reads, group) & hint.sides[1].reads for hint in hints):
                continue
            branches, failed = [], list[Expression]()
            is_implied = tests == _alternatives(step.scalar.expression)
            for test, hint in zip(tests, hints, strict=True):
                filters = [Filter(Scalar.of(own, variables), outer=step.outer) for own in (test, *failed)]
                branches.append(replacing(group, {step: [hint, *filters] if is_implied else [hint, *filters, step]}))
                failed.append(Call("!", (Call("COALESCE", (test, _FALSE)),)))
            return Group([Union(branches)])
    return group
