"""What a program can rely on, described through public names alone, so that any release can describe itself."""

import dataclasses
import importlib
import inspect
import io
import json
from contextlib import redirect_stdout

from gnce.cli import main

QUERY = "PREFIX : <http://example.org/> SELECT DISTINCT * { ?a :cites ?b . ?b :author ?c }"
OPTIONAL = "PREFIX : <http://example.org/> SELECT * { ?a :cites ?b OPTIONAL { ?b :author ?c } }"


def parameters(function):
    """[name, kind, default] of each, where the default is None if it is required."""
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def describe_python():
    described = {}
    for module in map(importlib.import_module, ("gnce", "gnce.engines", "gnce.plots")):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            described[path] = [] if is_error else parameters(value)
            if inspect.isclass(value) and not is_error and not dataclasses.is_dataclass(value):
                methods = inspect.getmembers(value, inspect.isfunction)
                described |= {f"{path}.{name}": parameters(method) for name, method in methods if name[0] != "_"}
    return described


def key_paths(document, prefix=""):
    """Every key of a JSON value, as "outer/inner". The items of a list share their keys."""
    if isinstance(document, list):
        return sorted({path for item in document for path in key_paths(item, prefix)})
    if not isinstance(document, dict):
        return []
    return sorted(
        path for key, value in document.items() for path in (prefix + key, *key_paths(value, f"{prefix}{key}/"))
    )


def stored_documents(workdir):
    """The keys of what a run stores, but for the settings that a user gave and the scores of shapes that it drew."""
    live = json.loads((workdir / "models/current.json").read_text())["version"]
    names = {"state": "workdir.json", "manifest": f"models/{live:06d}/manifest.json", "tested": "tested.json"}
    documents = {name: json.loads((workdir / path).read_text()) for name, path in names.items()}
    documents["state"]["settings"] = {}
    for scored in (documents["manifest"], documents["state"]["stages"]["evaluate"]["facts"]):
        scored["scores"] = {"all": scored["scores"]["all"]}
    return {name: key_paths(document) for name, document in documents.items()}


def command_outputs(workdir, folder):
    """The JSON keys of the commands that need no Spark. The last of them rolls the directory back."""
    workload = folder / "labelled.jsonl"
    workload.write_text(json.dumps({"query": QUERY, "y": 10}) + "\n" + json.dumps({"query": "SELECT", "y": 1}) + "\n")
    commands = {
        "estimate": ["--queries", workload, "--open-world", "--probe-budget", 4],
        "count": ["--queries", workload],
        "explain": [OPTIONAL],
        "plan": [QUERY, "--analyze", "--cautious", "--engine", "oxigraph"],
        "evaluate": ["--queries", workload],
        "versions": [],
        "history": [],
        "rollback": [],
    }
    keys = {}
    for command, arguments in commands.items():
        with redirect_stdout(io.StringIO()) as output:
            main([command, "--workdir", str(workdir), "--json", *map(str, arguments)])
        keys[command] = key_paths([json.loads(line) for line in output.getvalue().splitlines()])
    return keys
