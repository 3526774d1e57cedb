"""The JSON Schema accepts every config that calib ships or shows, and no misspelt key."""

import json
import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from calib import catalog
from calib.cli.starter import SCHEMA_FILE
from calib.config.schema import config_schema
from calib.config.study import StudyConfig
from calib.locations import CONF, SHIPPED

ROOT = Path(__file__).parents[2]
CONFIGS = [
    CONF / "calib.yaml",
    *sorted((CONF / "experiment").rglob("*.yaml")),
    *sorted(SHIPPED.rglob("experiment/*.yaml")),
    *sorted((ROOT / "tests" / "fixtures").glob("*/*/config.yaml")),
]


def errors(config):
    validator = jsonschema.Draft7Validator(config_schema())
    # An editor sees every key as text.
    found = validator.iter_errors(json.loads(json.dumps(config, default=str)))
    return [f"{error.json_path}: {error.message:.200}" for error in found]


def test_it_is_a_valid_schema_that_needs_no_other():
    jsonschema.Draft7Validator.check_schema(config_schema())

    assert all(
        r.startswith("#/") for r in re.findall(r'"\$ref": "(.*?)"', json.dumps(config_schema()))
    )


@pytest.mark.parametrize(
    "file", [each for each in CONFIGS if each.parent.name != "prediction"], ids=lambda f: f.stem
)
def test_a_shipped_or_stored_config_is_valid(file):
    assert errors(yaml.safe_load(file.read_text())) == []


def test_the_manuals_configs_are_valid():
    checked = 0
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for text in re.findall(r"^```yaml\n(.*?)^```", page.read_text(), re.M | re.S):
            config = yaml.safe_load(text)
            # The others are files of another kind, or parts of one key.
            if config.keys() & (StudyConfig.model_fields.keys() - {"about"}):
                checked += 1
                assert errors(config) == [], page.name

    assert checked >= 10


@pytest.mark.parametrize("name", catalog.entries("strategy"))
def test_a_strategys_file_and_its_defaults_are_valid(name):
    from calib.config.components import parse_strategy

    assert errors({"strategy": catalog.declared(catalog.find("strategy", name))}) == []
    assert errors({"strategy": parse_strategy(name, "strategy", None)[0]}) == []


@pytest.mark.parametrize(
    "text",
    [
        "budgt: 100",
        "budget: many",
        "budget: -1",
        "backend: {name: local, wokers: 2}",
        "backend: {name: slurm}",
        "strategy: {name: smc, adjsut: linear}",
        "strategy: {name: lhs, adjust: linear}",
        "settings: {lhs: {kep: 3}}",
        "model: {function: 'model.py:f', vectorised: true}",
        "model: {function: 'model.py:f', resident: true}",
        "model: {name: cervical, contry: usa}",
        "parameters: {beta: {low: 0, hihg: 1}}",
        "distance: {name: mad, pilto: 10}",
        "likelihood: {name: normal, es: 1}",
        "stages: [{name: one, main: true, fre: [a]}]",
        "predict: {drwas: 10}",
    ],
)
def test_a_mistake_is_refused(text):
    assert errors(yaml.safe_load(text))


@pytest.mark.parametrize(
    "config",
    [
        {"budget": "${seed}"},
        {"budget": "10_000", "report": "off", "tracking": "off"},
        {"strategy": "my_own"},
        {"strategy": {"name": "my_own", "_target_": "own.Own", "anything": 1}},
        {"likelihood": {"cases": "poisson"}},
        {"parameters": {"a": [0, 1], "b": "2 * a", "from": "runs/first"}},
    ],
)
def test_short_forms_and_a_users_own_names_are_allowed(config):
    assert errors(config) == []


def test_every_key_has_its_docstring_as_its_description():
    properties = config_schema()["properties"]

    assert properties.keys() >= StudyConfig.model_fields.keys()
    assert all(each["description"] for each in properties.values())
    assert (
        properties["give_up_after"]["default"] == StudyConfig.model_fields["give_up_after"].default
    )


@pytest.mark.parametrize("example", ["starter", "sick_sicker", "boarding_school"])
def test_init_links_each_study_to_a_new_copy(cli, example):
    assert cli("init", "mine", "--example", example).returncode == 0

    assert json.loads(Path("mine", SCHEMA_FILE).read_text()) == config_schema()
    for file in Path("mine").rglob("experiment/*.yaml"):
        (link,) = re.findall(r"^# yaml-language-server: \$schema=(.+)", file.read_text(), re.M)
        assert (file.parent / link).samefile(Path("mine", SCHEMA_FILE))


def test_no_copy_is_shipped_and_the_command_renews_a_users(cli):
    assert not [
        file for folder in (CONF, SHIPPED, ROOT / "calib") for file in folder.rglob(SCHEMA_FILE)
    ]
    Path(SCHEMA_FILE).write_text("{}")

    assert cli("schema", "--out", SCHEMA_FILE).returncode == 0
    assert json.loads(Path(SCHEMA_FILE).read_text()) == json.loads(cli("schema").stdout)
    assert json.loads(Path(SCHEMA_FILE).read_text()) == config_schema()
