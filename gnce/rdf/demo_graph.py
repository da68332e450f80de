"""A small synthetic graph about research, with the skew and correlation of a real one.

Institutes, authors and citations follow power laws. A researcher's field decides the venues, topics
and co-authors of their papers, and their country decides their institute and language.
"""

import random
from collections.abc import Iterator, Sequence
from pathlib import Path

from gnce.rdf import terms

NAMESPACE = "http://example.org/"
_FIELDS = ("databases", "semantics", "learning", "systems", "theory", "vision")
_COUNTRIES = ("de", "us", "cn", "fr", "br", "in", "it", "jp")

Triple = tuple[str, str, str]


def write_demo_graph(path: Path, researchers: int = 1200, seed: int = 0) -> None:
    triples = sorted(set(_Generator(seed).triples(researchers)))
    path.parent.mkdir(parents=True, exist_ok=True)
    text = "".join(f"{subject} {predicate} {target} .\n" for subject, predicate, target in triples)
    if not path.exists() or path.read_text(encoding="utf-8") != text:  # An untouched file is not read again.
        path.write_text(text, encoding="utf-8")


def _iri(name: str) -> str:
    return f"<{NAMESPACE}{name}>"


class _Generator:
    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._people: dict[str, list[str]] = {field: [] for field in _FIELDS}
        self._papers: dict[str, list[str]] = {field: [] for field in _FIELDS}

    def _zipf(self, count: int) -> int:
        """Draw a number below `count`, where n has a probability of about 1 / (n + 1), up to a factor."""
        return int((count + 1) ** self._random.random()) - 1

    def _popular(self, choices: Sequence[str]) -> str:
        return choices[self._zipf(len(choices))]

    def _near(self, usual: str, choices: Sequence[str]) -> str:
        """Return `usual` most of the time, and otherwise a popular choice."""
        return usual if self._random.random() < 0.85 else self._popular(choices)

    def triples(self, researchers: int) -> Iterator[Triple]:
        for number in range(researchers):
            yield from self._researcher(number)
        for number in range(2 * researchers):
            yield from self._paper(number)

    def _researcher(self, number: int) -> Iterator[Triple]:
        person, country = _iri(f"person{number}"), self._popular(_COUNTRIES)
        field = _FIELDS[number] if number < len(_FIELDS) else self._popular(_FIELDS)
        workplace = self._near(country, _COUNTRIES)
        institute = _iri(f"institute-{workplace}{self._zipf(12)}")
        colleagues = self._people[field]
        is_professor = len(colleagues) < 10 or self._random.random() < 0.1
        yield person, terms.RDF_TYPE, _iri("Professor" if is_professor else "Student")
        yield person, _iri("name"), terms.literal(f"Researcher {number}")
        yield person, _iri("citizenOf"), _iri(country)
        yield person, _iri("worksAt"), institute
        yield institute, terms.RDF_TYPE, _iri("Institute")
        yield institute, _iri("locatedIn"), _iri(workplace)
        if is_professor:
            yield institute, _iri("faculty"), person
        else:
            yield person, _iri("advisor"), self._popular(colleagues)
        for _ in range(self._zipf(4)):
            yield person, _iri("interest"), _iri(f"topic-{field}{self._zipf(20)}")
        for _ in range(self._zipf(8) if colleagues else 0):
            yield person, _iri("knows"), self._popular(colleagues)
        colleagues.append(person)

    def _paper(self, number: int) -> Iterator[Triple]:
        paper, field = _iri(f"paper{number}"), self._popular(_FIELDS)
        venue = _iri(f"venue-{field}{self._zipf(5)}")
        yield paper, terms.RDF_TYPE, _iri("Paper")
        yield paper, _iri("title"), terms.literal(f"On {field}, part {number}", language="en")
        yield paper, _iri("year"), terms.number(str(2026 - self._zipf(25)))
        yield paper, _iri("venue"), venue
        yield venue, _iri("field"), _iri(field)
        for _ in range(1 + self._zipf(3)):
            topic = _iri(f"topic-{field}{self._zipf(20)}")
            yield paper, _iri("topic"), topic
            yield topic, _iri("field"), _iri(field)
        for _ in range(1 + self._zipf(6)):
            author = self._popular(self._people[self._near(field, _FIELDS)])
            yield paper, _iri("author"), author
            if self._random.random() < 0.5:
                yield author, _iri("wrote"), paper
        for _ in range(self._zipf(12)):
            if earlier := self._papers[self._near(field, _FIELDS)]:
                yield paper, _iri("cites"), self._popular(earlier)
        self._papers[field].append(paper)
