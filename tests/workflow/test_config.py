"""The config: its types, its messages and its schema."""

import json

import jsonschema
import pytest
from ruamel.yaml import YAML

import qunfold as qu
from qunfold.workflow.config.examples import schema_text
from qunfold.workflow.config.loading import load_config
from tests.helpers import PROJECT

BASE = "response: r.json\nmeasured: m.json\n"


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "c.yaml")[0]

    return read


def test_unquoted_bit_strings(load):
    config = load("response: r.json\nmeasured:\n  counts: {01: 5, 10: 1e3, 0011: 2, 0x3: 1}")
    assert config.measured.counts == {"01": 5, "10": 1000, "0011": 2, "0x3": 1}


def test_ordinary_variants(load):
    clean = BASE + "title: Genève\nunfoldings:\n  - {method: tunfold, tau: 0.5, density: true}\n"
    expected = load(clean)
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert load(clean.replace("\n", " \r\n\r\n"), encoding) == expected
    other = "Title: Genève\nUNFOLDINGS:\n- Method: TUnfold\n  Tau: 0,5\n  Density: Yes\n"
    assert load("# Заголовок\n" + BASE + other) == expected
    assert load("# Заголовок\n" + BASE, "cp1251") == load(BASE)
    assert load("# coding: cp1251\ntitle: Спектр\n" + BASE, "cp1251").title == "Спектр"
    with pytest.raises(qu.QunfoldError, match="code page"):
        load("title: Спектр\n" + BASE, "cp1251")


def test_anchors_and_merges(load):
    config = load(BASE + "unfoldings:\n- &a {name: a, iterations: 4}\n- {<<: *a, name: b}")
    assert [(u.title, u.iterations) for u in config.unfoldings] == [("a", 4), ("b", 4)]


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("sede: 1", "line 3: sede: Unknown key. Did you mean 'seed'"),
        ("unfoldings:\n- method: ibu\n  iteratons: 3", "line 5.*Did you mean 'iterations'"),
        ("unfoldings:\n- method: tunfld", "line 4.*Did you mean 'tunfold'"),
        ("unfoldings:\n- method: ibu\n  iterations: 0", "line 5.*whole number"),
        ("unfoldings:\n- method: ibu\n  tau: 1", "line 5.*setting of tunfold"),
        ("unfoldings:\n- method: tunfold\n  tau: lcurv", "line 5.*Did you mean 'lcurve'"),
        ("unfoldings:\n- nonclosure: publishd", "line 4.*Did you mean 'published'"),
        ("unfoldings:\n- nonclosure:\n    reweigt: x", "line 5.*Did you mean 'reweight'"),
        ("unfoldings:\n- method: ibu\n- method: ibu", "line 5.*stands twice"),
        ("plots:\n  style: CSM", "line 4.*'CMS'"),
        ("seed: -1", "line 3: seed"),
        ("seed: 1,000", "line 3.*thousands"),
        ("seed: 1\nseed: 2", "line 4.*twice"),
        ("name: ../up", "line 3: name"),
        ("version: 2\nnew_key: 1", "line 3.*Upgrade"),
        ("truth: {file: a, counts: [1]}", "line 3.*exactly one"),
        ("backgrounds:\n- file: b", "line 4.*name.*missing"),
        ("variations:\n- name: v\n  up: {backgrounds: {b: f}}", "line 4.*nothing named 'b'"),
        ("device: {qubits: 2, flips: {zero_to_one: 0.1, one_to_zero: 7}}", "line 3.*one_to_zero"),
        ("truth:\n  events: {files: f, tree: t, weight: __import__(1)}", "line 4.*no function"),
        ("title: !!python/object/apply:os.getcwd []", "line 3.*not allowed"),
        ("plots:\n\tlog: true", "line 4.*spaces"),
        ("expectations: [ZZ]\nbackgrounds: [{name: b, file: f}]", "line 3.*raw shots"),
    ],
)
def test_mistakes_name_their_line(load, added, message):
    with pytest.raises(qu.QunfoldError, match=message):
        load(BASE + added)


def test_a_covariance_is_not_lent_to_other_measurements(load):
    with pytest.raises(qu.QunfoldError, match=r"line 3.*belongs to one measurement"):
        load("response: r\nmeasured: {file: m, covariance: c}\nmore_measurements: {later: n}")


def test_the_shipped_schema_is_current():
    def keys(text):
        """What does not depend on the version of pydantic."""
        schema = json.loads(text)
        sections = [part.get("anyOf", [part])[-1] for part in [schema, *schema["$defs"].values()]]
        return [
            {k: (v["description"], v.get("enum")) for k, v in s["properties"].items()}
            for s in sections
        ]

    assert keys((PROJECT / "configs" / "schema.json").read_text()) == keys(schema_text())


@pytest.mark.parametrize(
    "path", sorted((PROJECT / "configs").rglob("*.yaml")), ids=lambda p: p.stem
)
def test_the_schema_accepts_our_configs_and_no_unknown_key(path):
    schema = json.loads(schema_text())
    document = json.loads(json.dumps(YAML(typ="safe").load(path)))
    jsonschema.validate(document, schema)
    load_config(path)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(document | {"sede": 1}, schema)
