"""What a command line means. No command runs here."""

import shlex
import subprocess
import sys

import pytest

import gnce
from gnce.cli import main
from gnce.cli.app import COMMANDS, parse_command
from gnce.cli.flags import ChangeFlags, EstimationFlags, QueryFlags, SettingFlags, TrainingFlags

NAMES = [command.__name__ for commands in COMMANDS.values() for command in commands]


@pytest.mark.parametrize(
    ("line", "positional", "flags"),
    [
        ("update --add a b c --workdir w", (), {"changes": ChangeFlags(add=("a", "b", "c"))}),
        (
            "retrain --add a --remove x y --add=b --workdir w --force",
            (),
            {"changes": ChangeFlags(add=("a", "b"), remove=("x", "y")), "force": True},
        ),
        (
            "run --set a=1 g --exclude x h --set=b=2 --exclude y i --workdir w",
            ("g", "h", "i"),
            {"settings": TrainingFlags(assignments=("a=1", "b=2"), exclude=("x", "y"))},
        ),
        ("stage --workdir w ingest --preset paper g h", ("ingest", "g", "h"), {}),
        ("stage label --workdir w", ("label",), {}),
        ("demo --workdir w", (), {}),
        (
            "compare --queries a --only x,y --queries b,c --only z --workdir w",
            (),
            {"queries": ("a", "b,c"), "only": ("x", "y", "z")},
        ),
        ("study --queries a timing --queries b --workdir w", ("timing",), {"queries": ("a", "b")}),
        ("evaluate --queries a --queries b --workdir v --workdir w", (), {"queries": "b"}),
        (
            "estimate --probe-budget 1 --json q --probe-budget=2 --json --open-world --workdir=w",
            ("q",),
            {"flags": QueryFlags(as_json=True), "estimation": EstimationFlags(open_world=True, probe_budget=2)},
        ),
        ("count --workdir w -- -h", ("-h",), {}),
        ("count --workdir w --queries=-x", (), {"flags": QueryFlags(workload="-x")}),
        ("plan q --workdir w --engine any --estimator other", ("q",), {"engine": "any", "estimator": "other"}),
        ("rollback --json 2 --workdir w", (2,), {"as_json": True}),
        ("prune --keep -1 --keep-hours 1 --keep-hours 0.5 --workdir w", (), {"keep": -1, "keep_hours": 0.5}),
        ("convert --to rq --to log --output s3://b//k/ --workdir w", (), {"to": "log", "output": "s3://b//k/"}),
    ],
)
def test_a_command_line_keeps_its_meaning(line, positional, flags):
    command = parse_command(shlex.split(line))
    assert (command.func.__name__, command.args) == (line.split()[0], positional)
    assert command.keywords.items() >= (flags | {"workdir": "w"}).items()


@pytest.mark.parametrize(
    "value",
    ['["a", "b"]', '{"query": "x"}', "[", "a,b", "?s ?p ?o", "none", "null", "true", "1", "", "@x", "a=b", "run"],
)
def test_a_value_stays_text(value):
    estimate = parse_command(["estimate", value, "--workdir", value, "--prefixes", value])
    assert (estimate.args, estimate.keywords["workdir"]) == ((value,), value)
    assert estimate.keywords["flags"] == QueryFlags(prefixes=value)
    update = parse_command(["update", "--workdir", "w", "--add", value, "--set", value, f"--config={value}"])
    assert update.keywords["changes"] == ChangeFlags(add=(value,))
    assert update.keywords["settings"] == SettingFlags(config=value, assignments=(value,))
    assert parse_command(["run", value, value, "--workdir", "w"]).args == (value, value)
    assert parse_command(["compare", "--queries", value, "--workdir", "w"]).keywords["queries"] == (value,)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "A command is needed"),
        ("estimat", "estimat"),
        ("--json", "--json"),
        ("versions", "--workdir"),
        ("versions --workdir", "--workdir"),
        ("versions --workdir --json", "--workdir"),
        ("versions --work w", "--work"),
        ("versions --workdir w --no-json", "--no-json"),
        ("versions --workdir w more", "more"),
        ("rollback --workdir w --version 3", "--version"),
        ("rollback --workdir w 1.5", "whole number"),
        ("run --workdir w", "GRAPH"),
        ("update --workdir w --add", "--add"),
        ("update --workdir w --preset paper", "--preset"),
        ("compare --workdir w", "--queries"),
        ("compare --workdir w --queries a b", "b"),
        ("study other --workdir w --queries a", "inductive"),
        ("estimate --workdir w", "A query is needed"),
        ("count q --queries a --workdir w", "only one"),
        ("plan q --workdir w --engine other", "oxigraph"),
        ("convert --to xml --output o", "jsonl"),
        ("convert --to rq --output o", "--workdir is needed"),
    ],
)
def test_a_usage_mistake_gets_status_2_and_its_cause(line, cause, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(shlex.split(line))
    output = capsys.readouterr()
    assert (stopped.value.code, output.out) == (2, "")
    assert output.err.startswith("gnce: ")
    assert cause in output.err


@pytest.mark.parametrize("name", NAMES)
def test_help_returns_and_has_no_negated_flags(name, capsys):
    main([name, "-h"])
    shown = capsys.readouterr().out
    assert f"gnce {name}" in shown
    assert "--no-" not in shown
    assert "--empty-" not in shown


def test_version_returns(capsys):
    main(["--version"])
    assert capsys.readouterr().out == f"gnce {gnce.__version__}\n"


def imported_by(*words):
    script = "import sys; from gnce.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    finished = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, check=True)
    return set(finished.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("words", [["--help"], ["run", "--help"], ["completion", "bash"]])
def test_help_waits_for_no_large_library(words):
    assert not imported_by(*words) & {"numba", "numpy", "pydantic", "pyspark", "rdflib"}


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("gnce est", "estimate"), ("gnce plan --cau", "--cautious"), ("gnce count --queries wor", "workload.jsonl")],
)
def test_bash_completes_commands_flags_and_files(typed, offered, capsys, tmp_path):
    main(["completion", "bash"])
    (tmp_path / "script").write_text(capsys.readouterr().out)
    (tmp_path / "workload.jsonl").touch()
    press_tab = f"COMP_WORDS=({typed}); COMP_CWORD={typed.count(' ')}; $(complete -p gnce | grep -o '_[a-z_]*gnce\\w*')"
    script = f'source ./script; {press_tab}; echo "${{COMPREPLY[@]}}"'
    assert subprocess.check_output(["bash", "-c", script], cwd=tmp_path, text=True).split() == [offered]


def test_flags_override_the_file_and_a_later_assignment_an_earlier_one(tmp_path):
    (tmp_path / "c.toml").write_text('seed = 1\npreset = "summary"\n[train]\nepochs = 2')
    words = ["run", "g", "--workdir", "w", "--config", str(tmp_path / "c.toml"), "--preset", "paper"]
    command = parse_command([*words, "--set", "seed=2", "--set", "seed=3"])
    assert command.keywords["settings"].overrides() == {"seed": 3, "preset": "paper", "train.epochs": 2}
