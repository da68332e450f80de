import re
from contextlib import closing

import pytest

from gnce import GnceError
from gnce.config.settings import EndpointSettings
from gnce.errors import StageError
from gnce.ingest.endpoint.client import Endpoint, check_url
from gnce.ingest.endpoint.download import Downloader
from tests.endpoints import proxy, stand_in
from tests.graph_files import canonical, ntriples, read_graph
from tests.servers import Oxigraph

TRIPLES = [(f"<urn:s{n}>", f"<urn:p{n % 3}>", f'"é \\"{n}\\"\\n"@en') for n in range(90)]
TRIPLES += [(f"<urn:s{n % 20}>", "<urn:has>", f"_:b{n}") for n in range(40)]
TRIPLES += [(f"_:b{n}", "<urn:value>", f'"{n}"') for n in range(40)]
TRIPLES += [("_:x", "<urn:next>", "_:y"), ("_:y", "<urn:next>", "_:z"), ("_:z", "<urn:next>", "<urn:s0>")]
TRIPLES += [("_:z", "<urn:value>", '"end"'), ("<urn:a\\u007Cb>", "<urn:odd\\u007Cp>", "<urn:s0>")]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("endpoint")
    (folder / "graph.nt").write_text(ntriples(TRIPLES))
    with Oxigraph(folder / "graph.nt", folder / "store") as started:
        yield started.url


@pytest.fixture
def download(tmp_path):
    def download(url, pages="pages", **settings):
        with closing(Endpoint(url, EndpointSettings(**settings))) as endpoint:
            digest = Downloader(endpoint, tmp_path / pages, 25, print).run(tmp_path / "graph.nt")
        assert canonical(read_graph(tmp_path / "graph.nt").triples) == canonical(TRIPLES)
        return digest

    return download


def test_capped_replies_with_their_own_labels_give_the_same_graph(server, download):
    with proxy(server, cap=4) as (url, _):
        assert download(url) == download(server, "other pages")


def test_transient_faults_are_retried_after_the_wait_that_is_asked_for(server, download):
    faults = {2: 429, 4: 503, 5: 503, 8: "cut", 11: "stall"}
    with proxy(server, fault=lambda number, _: faults.get(number)) as (url, requests):
        download(url, timeout=0.8)
    assert requests[2].time - requests[1].time >= 1
    assert all(requests[number].query == requests[number - 1].query for number in faults)


def test_a_second_try_goes_on_from_the_last_page(server, download):
    is_down = True
    with proxy(server, fault=lambda _, query: 503 if is_down and "<urn:p2>" in query else None) as (url, requests):
        with pytest.raises(StageError, match="failed 2 times in a row: HTTP 503"):
            download(url, retries=1)
        is_down, asked = False, len(requests)
        download(url)
    assert {found for each in requests[asked:] for found in re.findall("<urn:p.>", each.query)} == {"<urn:p2>"}


def test_pages_in_no_fixed_order_are_read_again_sorted(server, download):
    def shuffled(query):
        return query if "ORDER BY" in query else query.replace("LIMIT", "ORDER BY RAND() LIMIT")

    with proxy(server, rewrite=shuffled) as (url, requests):
        download(url)
    assert any("ORDER BY ?s" in request.query for request in requests)


@pytest.mark.parametrize(
    ("mistreatment", "message"),
    [
        ({"cap": 3}, "4 triples with blank nodes must come in one"),
        ({"rewrite": lambda query: query.replace("OFFSET 25", "OFFSET 0")}, "caps its offsets"),
        ({"rewrite": lambda query: query.replace("DISTINCT ?b", "?b")}, "did not give one whole graph"),
        ({"fault": lambda *_: "html"}, "no SPARQL endpoint"),
        ({"fault": lambda *_: 401}, "GNCE_ENDPOINT_TOKEN"),
    ],
)
def test_a_partial_graph_is_never_taken(server, download, mistreatment, message):
    with proxy(server, **mistreatment) as (url, _), pytest.raises(GnceError, match=message):
        download(url)


def test_credentials_come_from_the_environment_alone(server, download, monkeypatch):
    monkeypatch.setenv("GNCE_ENDPOINT_TOKEN", "secret")
    with proxy(server) as (url, requests):
        download(url)
    assert {request.headers["Authorization"] for request in requests} == {"Bearer secret"}
    with pytest.raises(GnceError, match="holds credentials") as refused:
        check_url("http://ada:secret@127.0.0.1/sparql")
    assert "secret" not in str(refused.value)


def test_a_servers_own_error_is_shown_and_not_retried(download):
    with (
        stand_in(lambda request: request.reply(500, b"Virtuoso 22023 Error SR353: Sorted TOP clause")) as server,
        pytest.raises(GnceError, match=r"HTTP 500.*SR353"),
    ):
        download(server.url)
    assert len(server.requests) == 1


def test_named_graphs_are_chosen_by_the_protocol_unless_the_server_ignores_the_choice(tmp_path):
    (tmp_path / "graph.nq").write_text("".join(f"<urn:s> <urn:p> <urn:{n}> <urn:g{n}> .\n" for n in range(3)))
    with Oxigraph(tmp_path / "graph.nq", tmp_path / "store") as store:
        with closing(Endpoint(store.url, EndpointSettings(), ["urn:g0", "urn:g2"])) as endpoint:
            Downloader(endpoint, tmp_path / "pages", 25, print).run(tmp_path / "graph.nt")
        assert {triple[2] for triple in read_graph(tmp_path / "graph.nt").triples} == {"<urn:0>", "<urn:2>"}
    row = b'{"head": {}, "results": {"bindings": [{}]}}'
    with (
        stand_in(lambda request: request.reply(200, row)) as server,
        closing(Endpoint(server.url, EndpointSettings(), ["urn:g0"])) as endpoint,
        pytest.raises(GnceError, match="does not let a request choose"),
    ):
        endpoint.check_graphs()
