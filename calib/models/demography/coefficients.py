"""Reads fitted logits and regressions, from DEMOS's YAML files or from one long table."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from calib.arrays import Floats
from calib.documents import parse_yaml
from calib.errors import InputError, listed, suggest
from calib.tables import cell_error, read_table, read_text

# DEMOS calls the kind of a model its template.
BINARY, MULTINOMIAL, REGRESSION = "BinaryLogitStep", "MultinomialLogitStep", "RegressionStep"
_TEMPLATES = (BINARY, MULTINOMIAL, REGRESSION)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One fitted logit or regression."""

    name: str
    template: str
    outcomes: tuple[str, ...]
    """A multinomial logit's outcomes other than the base. Other models have one, unnamed."""
    terms: tuple[str, ...]
    values: Floats
    """Axes: outcome, term. The intercept comes before the other terms."""
    source: Path
    file_name: str
    document: Mapping[str, Any]
    """The YAML as it was read, so that a calibrated copy keeps every other key."""

    def shifted(self, shifts: Floats) -> str:
        """Return the model's YAML file, with these shifts added to its outcomes' intercepts."""
        document = copy.deepcopy(dict(self.document))
        values = self.values.copy()
        values[:, 0] += shifts
        saved = document["saved_object"]
        if self.template == MULTINOMIAL:
            saved["model_coeffs"] = dict(zip(self.outcomes, values.tolist(), strict=True))
        else:
            saved["fitted_parameters"] = values[0].tolist()
        return yaml.safe_dump(document, sort_keys=False, allow_unicode=True)


def read_coefficients(source: Path, names: Collection[str]) -> dict[str, Coefficients]:
    """Read the named models from a folder of YAML files, or from a table."""
    documents = _in_folder(source) if source.is_dir() else _in_table(source)
    models: dict[str, Coefficients] = {}
    for path, file_name, document in documents:
        name = str(document["saved_object"].get("name"))
        if name in models:
            raise InputError(
                f"{models[name].source} and {path} both hold the model {name!r}. Keep only one."
            )
        if name in names:
            models[name] = _parse(path, file_name, document)
    if missing := [name for name in names if name not in models]:
        found = listed((str(each["saved_object"].get("name")) for *_, each in documents), 20)
        raise InputError(
            f"{source} has no model named {listed(map(repr, missing))}; it has: {found or 'none'}. "
            "Add the model, whose `name` counts and not its file's, or leave out its module."
        )
    return models


_Document = tuple[Path, str, dict[str, Any]]
"""A model as DEMOS stores it: its source, the name of its YAML file, and that file's content."""


def _in_folder(folder: Path) -> list[_Document]:
    documents = []
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() not in (".yaml", ".yml") or path.name.startswith("."):
            continue
        document = parse_yaml(read_text(path), path)
        if isinstance(document, dict) and isinstance(document.get("saved_object"), dict):
            documents.append((path, path.name, document))
    return documents


def _in_table(path: Path) -> list[_Document]:
    """Turn a table of model, outcome, term and value into the YAML documents that DEMOS has."""
    table = read_table(
        path,
        {"model": "text", "term": "text", "value": "number"},
        optional={"outcome": "text", "template": "text"},
    )
    table = table.assign(**{name: "" for name in ("outcome", "template") if name not in table})
    for row in table.index[table.duplicated(["model", "outcome", "term"])]:
        raise cell_error(path, row, "term", "the model has this term already. Delete one row.")
    documents = []
    for name, rows in table.groupby("model"):
        terms = ["intercept", *sorted(set(rows["term"]) - {"intercept"})]
        values = {
            outcome: own.set_index("term")["value"].reindex(terms, fill_value=0.0).tolist()
            for outcome, own in rows.groupby("outcome")
        }
        if "" in values and len(values) > 1:
            row = rows.index[rows["outcome"] == ""][0]
            raise cell_error(path, row, "outcome", f"other rows of {name} have one. Fill it in.")
        usual = MULTINOMIAL
        if "" in values:
            usual = REGRESSION if name == "income" else BINARY
        saved = {"name": name, "template": max(rows["template"]) or usual}
        if "" in values:
            expression = f"{name} ~ {' + '.join([*terms[1:], '1'])}"
            saved |= {"model_expression": expression, "fitted_parameters": values[""]}
        else:
            saved |= {"spec_names": terms, "model_coeffs": values}
        documents.append((path, f"{name}.yaml", {"saved_object": saved}))
    return documents


def _parse(path: Path, file_name: str, document: dict[str, Any]) -> Coefficients:
    """Check one model's document, and take its coefficients."""
    saved = document["saved_object"]

    def field(key: str, kind: type, what: str) -> Any:
        if not isinstance(saved.get(key), kind) or not saved[key]:
            raise InputError(f"{path}: {key} must be {what}, but is {saved.get(key)!r:.80}.")
        return saved[key]

    template = field("template", str, f"one of {listed(_TEMPLATES)}")
    if template not in _TEMPLATES:
        raise InputError(f"{path}: unknown template {template!r}. {suggest(template, _TEMPLATES)}")
    if template == MULTINOMIAL:
        first, *terms = (str(each) for each in field("spec_names", list, "a list of variables"))
        if first.lower() != "intercept":
            raise InputError(f"{path}: spec_names must start with intercept, not {first!r}.")
        given = field("model_coeffs", dict, "a list of numbers for each outcome")
        lists = {str(outcome): (f"model_coeffs.{outcome}", each) for outcome, each in given.items()}
    else:
        written = field("model_expression", str, "a formula such as y ~ a + b + 1")
        terms = [each.strip() for each in written.rpartition("~")[2].split("+")]
        terms = [each for each in terms if each != "1"]
        lists = {"": ("fitted_parameters", saved.get("fitted_parameters"))}
    for term in terms:
        if terms.count(term) > 1 or not term.isidentifier():
            raise InputError(
                f"{path}: the term {term!r} is repeated or is not a variable's name. Name each "
                "variable once, and define any product or transformation in model.variables."
            )
    values = np.array([_numbers(path, key, each, len(terms)) for key, each in lists.values()])
    return Coefficients(
        name=str(saved["name"]),
        template=template,
        outcomes=tuple(lists),
        terms=tuple(terms),
        values=values,
        source=path,
        file_name=file_name,
        document=document,
    )


def _numbers(path: Path, key: str, given: Any, terms: int) -> list[float]:
    """Check that a key holds an intercept and one finite coefficient for each term."""
    if not isinstance(given, list) or len(given) != terms + 1:
        found = f"has {len(given)}" if isinstance(given, list) else f"is {given!r:.80}"
        raise InputError(
            f"{path}: {key} needs {terms + 1} numbers, the intercept and then one for each of "
            f"{terms} terms, but {found}."
        )
    numbers = []
    for each in given:
        try:
            # YAML reads 1e-3, which has no point, as text.
            numbers.append(float(str(each)))
        except ValueError:
            numbers.append(np.nan)
        if not np.isfinite(numbers[-1]):
            raise InputError(f"{path}: {key} holds {each!r:.80}. Write a finite number, as 0.5.")
    return numbers
