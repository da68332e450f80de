"""Real SPARQL servers on loopback, each loaded with a graph. A folder that holds a loaded store is used again."""

import gzip
import os
import shutil
import socket
import subprocess
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from gnce.ingest.formats.ntriples import parse_line
from gnce.pipeline.jars import cached_artifact, find_java
from tests.helpers import GNCE
from tests.runs import wait_until

_FUSEKI = "org.apache.jena:jena-fuseki-server:5.6.0", "d28c1eaf703122ee628895a460c20fa4aa60a892f435d403ea8c036f241da1f8"
_JETTY = (
    "org.eclipse.jetty:jetty-runner:9.4.57.v20241219",
    "f63fbee00a06f04a3f715267d5d53ba4389b5b3e9ecc6168d8b73d81243a883f",
)
_BLAZEGRAPH = "com.blazegraph:bigdata-war:2.1.4", "a93ec1f7de2827555db4e61c7f067736f2048edba800be379fa4a929d9546987"
_RDF4J = "org.eclipse.rdf4j:rdf4j-http-server:4.1.3", "7cee02ac474451a09d8e012af9807aaa71e6e44c6380dc7f1a7e892fc8f629b3"
_MOST_BYTES = 8 << 30  # In a bad order, Oxigraph takes all the memory that there is.
_TURTLE = {"Content-Type": "text/turtle; charset=utf-8"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def rows_of(results):
    """Of a reply in JSON, as a multiset. A blank node's label holds only within one reply."""
    if "boolean" in results:
        return results["boolean"]
    return Counter(
        frozenset((name, term["type"] == "bnode" or frozenset(term.items())) for name, term in row.items())
        for row in results["results"]["bindings"]
    )


def _java(*arguments):
    return [find_java() / "bin/java", "-Xmx4g", "-XX:+UseSerialGC", *arguments]


class Server:
    """`url` takes queries, which must come with `parameters`. `limit` is the seconds that the server gives one."""

    path = "/sparql"

    def __init__(self, graph, folder, limit=60):
        self.graph, self.folder, self.limit, self.port = Path(graph), Path(folder).absolute(), limit, free_port()
        self.root, self.parameters = f"http://127.0.0.1:{self.port}", {}
        self.url = self.root + self.path

    def __enter__(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        is_new = not (self.folder / "loaded").exists()
        if is_new:
            self.prepare()
        self.start()
        if is_new:
            try:
                self.load()
            except BaseException:
                self.stop()
                raise
            (self.folder / "loaded").touch()
        return self

    def __exit__(self, *_):
        self.stop()

    def prepare(self):
        """Before the first start."""

    def load(self):
        """After it."""

    def start(self):
        with (self.folder / "server.log").open("a") as log:
            self.process = psutil.Popen(self.command(), cwd=self.folder, stdout=log, stderr=log)
        self.process.rlimit(psutil.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
        wait_until(self._answers, 180)

    def stop(self, is_gentle=True):
        with suppress(psutil.NoSuchProcess):
            with suppress(psutil.TimeoutExpired):
                self.process.terminate() if is_gentle else self.process.kill()
                self.process.wait(15)
            self.process.kill()
        self.process.wait()

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "server.log").read_text()[-3000:]
        with suppress(httpx.TransportError):
            return httpx.get(self.root).status_code != 503

    def triples(self):
        data = self.graph.read_bytes()
        return gzip.decompress(data) if self.graph.suffix == ".gz" else data

    def send(self, method, path, content, headers=_TURTLE):
        reply = httpx.request(method, self.root + path, content=content, headers=headers, timeout=None)
        assert reply.is_success, reply.text[:3000]

    def rows_or_none(self, client, asked):
        """None where the server refuses the query, or fails half way."""
        with suppress(httpx.TransportError, ValueError):
            reply = client.post(self.url, **asked)
            return rows_of(reply.json()) if reply.status_code == 200 else None

    def count(self, where):
        asked = self.parameters | {"query": f"SELECT (COUNT(*) AS ?n) {{ {where} }}"}
        reply = httpx.post(self.url, data=asked, headers={"Accept": "application/sparql-results+json"}, timeout=60)
        return int(reply.json()["results"]["bindings"][0]["n"]["value"])


class Oxigraph(Server):
    path, _program = "/query", GNCE.with_name("oxigraph")

    def prepare(self):
        for command in (["load", "--lenient", "-f", self.graph], ["optimize"]):
            subprocess.run([self._program, *command, "-l", self.folder / "store"], check=True, capture_output=True)

    def command(self):
        address = f"127.0.0.1:{self.port}"
        return [self._program, "serve", "-l", "store", "-b", address, "--timeout-s", str(self.limit)]


class Fuseki(Server):
    path = "/graph/sparql"

    def command(self):
        (self.folder / "store").mkdir(exist_ok=True)
        program = "-cp", cached_artifact(*_FUSEKI), "org.apache.jena.fuseki.main.cmds.FusekiMainCmd"
        options = "--localhost", f"--port={self.port}", f"--timeout={1000 * self.limit}", "--quiet"
        return _java(*program, *options, "--tdb2", "--loc=store", "--update", "/graph")

    def load(self):
        self.send("POST", "/graph/data?default", self.triples(), {"Content-Type": "application/n-triples"})


class Virtuoso(Server):
    """With Debian's limit of 10,000 rows. Its default graph also has triples of its own."""

    GRAPH = "urn:graph"

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.parameters, self._sql_port = {"default-graph-uri": self.GRAPH}, free_port()
        program = shutil.which(os.environ.get("GNCE_VIRTUOSO", "virtuoso-t"))
        assert program, "This needs Virtuoso: put virtuoso-t on PATH, or name it in GNCE_VIRTUOSO."
        self._program = Path(program)

    def command(self):
        (self.folder / "virtuoso.lck").unlink(missing_ok=True)
        (self.folder / "virtuoso.ini").write_text(
            "[Database]\nDatabaseFile = virtuoso.db\nTransactionFile = virtuoso.trx\nLockFile = virtuoso.lck\n"
            f"[Parameters]\nServerPort = 127.0.0.1:{self._sql_port}\nDisableUnixSocket = 1\n"
            f"DirsAllowed = {self.folder}\nNumberOfBuffers = 170000\nMaxDirtyBuffers = 130000\nMaxQueryMem = 2G\n"
            f"[HTTPServer]\nServerPort = 127.0.0.1:{self.port}\nServerThreads = 20\nMaxKeepAlives = 20\n"
            f"KeepAliveTimeout = 60\n[SPARQL]\nResultSetMaxRows = 10000\nMaxQueryExecutionTime = {self.limit}\n"
        )
        return [self._program, "+foreground", "+configfile", "virtuoso.ini"]

    def load(self):
        (file := self.folder / "graph.nt").write_bytes(self.triples())
        isql = next(filter(Path.exists, map(self._program.with_name, ("isql-vt", "isql"))))
        script = f"ld_add('{file}', '{self.GRAPH}'); rdf_loader_run(); checkpoint;"
        command = [isql, f"127.0.0.1:{self._sql_port}", "dba", "dba", f"EXEC={script}"]
        subprocess.run(command, check=True, capture_output=True)
        file.unlink()


class _InJetty(Server):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.parameters = {"timeout": str(self.limit)}

    def prepare(self):
        with zipfile.ZipFile(cached_artifact(*self.war, "war")) as war:
            war.extractall(self.folder / "war")

    def command(self):
        folders = f"-Djava.io.tmpdir={self.folder}", f"-Dorg.eclipse.rdf4j.appdata.basedir={self.folder}"
        address = "--host", "127.0.0.1", "--port", str(self.port)
        return _java(*folders, "-jar", cached_artifact(*_JETTY), *address, "war")


class Blazegraph(_InJetty):
    war = _BLAZEGRAPH

    def prepare(self):
        super().prepare()
        properties = (self.folder / "war/WEB-INF/RWStore.properties").read_text()
        (self.folder / "RWStore.properties").write_text(properties.replace("quads=true", "quads=false"))

    def load(self):
        wait_until(lambda: httpx.get(self.url, params={"query": "ASK {}"}).is_success, 60)  # Its store comes later.
        self.send("POST", self.path, self.triples())


class Rdf4j(_InJetty):
    """With its native store, and an index for each of subject, predicate and object."""

    war, path = _RDF4J, "/repositories/graph"

    def load(self):
        config = """
            @prefix r: <http://www.openrdf.org/config/repository#> .
            [] a r:Repository ; r:repositoryID "graph" ; r:repositoryImpl [
                r:repositoryType "openrdf:SailRepository" ;
                <http://www.openrdf.org/config/repository/sail#sailImpl> [
                    <http://www.openrdf.org/config/sail#sailType> "openrdf:NativeStore" ;
                    <http://www.openrdf.org/config/sail/native#tripleIndexes> "spoc,posc,opsc" ] ] ."""
        self.send("PUT", self.path, config)
        valid = (line for line in self.triples().splitlines(True) if not any(own[3] for own in parse_line(line, False)))
        self.send("POST", f"{self.path}/statements", b"".join(valid))  # It takes no sloppy IRI.


SERVERS = {"oxigraph": Oxigraph, "jena": Fuseki, "virtuoso": Virtuoso, "blazegraph": Blazegraph, "rdf4j": Rdf4j}
"""By the name of their adapter."""
