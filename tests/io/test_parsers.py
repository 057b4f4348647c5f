"""Parsers, on generated text."""

import json
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from hypothesis import assume, given, settings
from hypothesis import strategies as st

import qunfold as qu
from qunfold.io.events.expressions import Expression
from qunfold.io.parsers.json_tree import parse_json
from qunfold.workflow.config.yaml_text import parse_yaml


def read_table(text, read=qu.read_measured):
    with TemporaryDirectory() as folder:
        Path(folder, "table.txt").write_text(text)
        return read(Path(folder, "table.txt"))


@given(
    st.lists(st.floats(0, 1e9).map(lambda x: round(x, 2)), min_size=2, max_size=9),
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("  ", "."), ("|", ".")]
    ),
    st.sampled_from(["", "My run, 2026\n\n", "# note\n"]),
)
def test_tables_in_any_dialect(numbers, dialect, title):
    delimiter, mark = dialect
    rows = [
        f"{place:04b}{delimiter}{number:.2f}".replace(".", mark)
        for place, number in enumerate(numbers)
    ]
    text = title + f"State{delimiter}COUNT\n" + "\n\n".join(rows)
    assume(any(numbers))
    assert list(read_table(text).values()) == numbers


@settings(max_examples=400)
@given(st.text("01 2,.;\t\n\"'#e-xstaecount[]{}:&*<", min_size=1, max_size=60))
def test_parsers_raise_nothing_but_our_error(text):
    for parse in (
        lambda: read_table(text),
        lambda: read_table(text, qu.read_response),
        lambda: [parse_json(text)],
        lambda: parse_yaml(text),
        lambda: Expression(text),
    ):
        with suppress(qu.QunfoldError):
            assert parse() is not None


NAMES = st.sampled_from(
    [
        "0",
        "01",
        "counts",
        "data",
        "results",
        "cals",
        "axes",
        "storage",
        "num_bits",
        "samples",
        "__value__",
    ]
)


@settings(max_examples=300)
@given(
    st.recursive(
        st.none() | st.integers(-1, 3) | NAMES,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=3),
    )
)
def test_any_json_is_read_or_refused(tmp_path_factory, document):
    path = tmp_path_factory.getbasetemp() / "any.json"
    path.write_text(json.dumps(document))
    for read in (qu.read_measured, qu.read_response):
        with suppress(qu.QunfoldError):
            assert read(path) is not None
