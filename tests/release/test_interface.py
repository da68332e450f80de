"""A program written against a release keeps working. Add to the interface freely, but never edit what is recorded."""

import json
import re
from pathlib import Path

import pytest

from gnce.cli import main
from gnce.config.overrides import merge_overrides
from gnce.pipeline.settings import resolve_settings
from gnce.service.app import build_app
from gnce.service.live_model import LiveModel
from tests.release.interface import command_outputs, describe_python, stored_documents


@pytest.fixture(scope="module", params=["interface.json", "format2-interface.json"])
def promised(request):
    return json.loads(Path(__file__).with_name(request.param).read_text())


def test_every_function_takes_the_calls_that_it_took(promised):
    current = describe_python()
    for name, released in promised["python"].items():
        positional = [parameter for parameter in released if parameter[1] != "KEYWORD_ONLY"]
        added = [parameter for parameter in current[name] if parameter not in released]
        assert current[name][: len(positional)] == positional, name
        assert all(parameter in current[name] for parameter in released), name
        assert all(default is not None for _, _, default in added), name


def test_every_command_has_its_flags(promised, capsys):
    for command, flags in promised["commands"].items():
        try:
            main([command, "--help"])
        except SystemExit as stopped:
            assert not stopped.code
        assert set(flags) - {"--help"} <= set(re.findall(r"--[\w-]+", capsys.readouterr().out)), command


def test_every_setting_takes_its_released_default(promised):
    for released in promised["settings"].values():
        assert merge_overrides(resolve_settings(merge_overrides(released)).model_dump()).items() >= released.items()


def test_every_route_and_message_has_its_place(promised, released):
    described = build_app(LiveModel(released, None, {}), None, 1000, 10, False).openapi()
    routes = {f"{method} {path}" for path, methods in described["paths"].items() for method in methods}
    assert routes >= set(promised["service"]["routes"])
    for name, fields in promised["service"]["schemas"].items():
        assert described["components"]["schemas"][name]["properties"].keys() >= set(fields), name


def test_every_command_prints_its_keys(promised, released, tmp_path):
    for command, keys in command_outputs(released, tmp_path).items():
        assert not set(promised["outputs"][command]) - set(keys), command


def test_a_new_run_stores_the_keys_that_the_release_did(promised, first_run):
    for name, keys in stored_documents(first_run.workdir).items():
        # A model's files vary with the format, and only some models have a network for whole queries.
        kept = {key for key in promised["stored"][name] if not re.search("^files/|whole_queries", key)}
        assert not kept - set(keys), name
