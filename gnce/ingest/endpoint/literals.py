"""Finds out which literals an endpoint treats as equal, by asking for some of its triples in other lexical forms."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta

from gnce.errors import GnceError
from gnce.ingest.endpoint.client import Endpoint
from gnce.ingest.endpoint.download import count_solutions
from gnce.rdf.terms import XSD, literal
from gnce.rdf.values.equalities import BITS, DATE_TIME, INTEGER_TYPES, MOMENT, NAMES, NUMBERS, TIME_ZONES, ZERO_OFFSET
from gnce.rdf.values.value import BOOLEAN, DOUBLE, FLOAT, INTEGER, value_of, write_number, xsd

_TRIALS_PER_RULE, _MAX_LINES_PER_DATATYPE = 3, 2000
"""More trials make a wrong rule less likely, for two queries each. More lines find rarer cases to try, and take time.
"""


def _variants(term: str) -> Iterator[tuple[str, str]]:
    """Yield (rule, variant): another literal that is the same term as this one if the rule holds."""
    value = value_of(term)
    if value.kind == BOOLEAN:
        other = {"true": "1", "false": "0", "1": "true", "0": "false"}[value.lexical]
        yield NAMES[BOOLEAN], literal(other, datatype=value.datatype)
    elif value.kind in NAMES and abs(value.data) < 1e9:
        sign, digits = "-" * (value.data < 0), write_number(value.kind, abs(value.data))
        yield NAMES[value.kind], literal(f"{sign}000{value.lexical.lstrip('+-')}", datatype=value.datatype)
        # A short multiple of 1/4 is exact in every type of number.
        if value.kind != FLOAT and len(digits) < 6 and float(value.data) * 4 % 1 == 0:
            yield NUMBERS, literal(sign + digits, datatype=xsd("decimal" if value.kind == DOUBLE else "double"))
        if value.kind == INTEGER:
            yield INTEGER_TYPES, literal(sign + digits, datatype=xsd("long" if "integer" in term else "integer"))
        if value.kind == INTEGER and value.data in (0, 1):
            yield BITS, literal(str(bool(value.data)).lower(), datatype=xsd("boolean"))
    elif value.datatype == xsd(DATE_TIME) and (moment := MOMENT.fullmatch(value.lexical)):
        seconds, fraction, zone = moment.groups("")
        yield DATE_TIME, literal(f"{seconds}{fraction or '.'}00{zone}", datatype=value.datatype)
        with suppress(ValueError, OverflowError):
            later = (datetime.fromisoformat(seconds) + timedelta(hours=1)).isoformat()
            if zone in ("Z", "+00:00"):
                yield (
                    ZERO_OFFSET,
                    literal(seconds + fraction + ("+00:00" if zone == "Z" else "Z"), datatype=value.datatype),
                )
                yield TIME_ZONES, literal(f"{later}{fraction}+01:00", datatype=value.datatype)


def equality_rules(endpoint: Endpoint, lines: Iterable[bytes]) -> list[str]:
    """Return the rules that hold for the endpoint whose triples are `lines`, leaving out any that none can test."""
    trials, seen = defaultdict(set), defaultdict[bytes, int](int)
    for line in lines:
        if XSD.encode() in line and seen[datatype := line.rpartition(b"^^")[2]] < _MAX_LINES_PER_DATATYPE:
            seen[datatype] += 1
            subject, predicate, target = line.decode().removesuffix(" .\n").split(" ", 2)
            is_plain = (subject + predicate).isascii() and "\\" not in subject + predicate and ":" in subject
            for rule, variant in _variants(target) if is_plain and target[0] == '"' and target[-1] == ">" else ():
                trials[rule].add(
                    (subject[0] == "_", f"{'?s' if subject[0] == '_' else subject} {predicate}", target, variant)
                )

    def holds(trial: tuple[bool, str, str, str]) -> bool:
        """Whether the subjects that have the variant all have the original too. A blank subject is a variable here."""
        _, start, *forms = trial
        try:
            both = count_solutions(endpoint, " . ".join(f"{start} {term}" for term in forms))
            return both > 0 and both == count_solutions(endpoint, f"{start} {forms[1]}")
        except GnceError:
            return False

    rules = {rule for rule, candidates in trials.items() if all(map(holds, sorted(candidates)[:_TRIALS_PER_RULE]))}
    return sorted(rules - {BITS} if NAMES[BOOLEAN] in trials else rules)
