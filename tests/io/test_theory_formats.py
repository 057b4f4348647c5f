"""YODA, HEPData, graphs and LaTeX, against the real programs where those are installed."""

import json
import re
import shutil
import subprocess
import tarfile

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from qunfold import plot
from qunfold.io.inspection import inspect
from tests.helpers import PROJECT, close

# .ci/run makes this environment, with conda-forge's yoda and with hepdata-converter.
YODA = PROJECT / ".venv-yoda"
needs_yoda = pytest.mark.skipif(not YODA.is_dir(), reason="needs the environment .venv-yoda")
ESTIMATE = """BEGIN YODA_ESTIMATE1D_V3 /A/x
Type: Estimate1D
---
Edges(A1): [0, 1, 3]
ErrorLabels: ["a", "b"]
nan --- --- --- ---
10 -3 3 -4 1
20 2 -1 --- ---
nan --- --- --- ---
END YODA_ESTIMATE1D_V3
"""


def with_yoda(code, folder):
    command = [f"{YODA}/bin/python", "-c", f"import json, yoda\n{code}"]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def unfolded(edges, flow=False):
    rng, axes = np.random.default_rng(0), len(edges) if np.iterable(edges[0]) else 1
    true = rng.uniform(-0.3, 4.3, (axes, 20_000))
    reco, bins = true + rng.normal(0, 0.2, true.shape), {"reco_edges": edges, "truth_edges": edges}
    response = qu.Response.from_events(list(reco), list(true), flow=flow, **bins)
    result = qu.unfold(np.rint(response.reco / 2), response, qu.IBU(4))
    return result.with_source('a "b"', relative=(0.02, -0.01))


@pytest.fixture(scope="module")
def results():
    return {
        "plain": unfolded([0.0, 1, 2, 4]).cross_section(1e7),
        "flow": unfolded([0.0, 1, 4], flow=True),
        "grid": unfolded([[0.0, 1, 2, 4], [0.0, 2, 4]]),
        "ragged": unfolded([[[0.0, 1, 2, 4], [0.0, 3, 4]], [0.0, 2, 4]]),
    }


@needs_yoda
def test_what_yoda_writes_is_read(tmp_path):
    with_yoda(
        """
h = yoda.Histo1D([0., 1., 3.], "/A/h"); h.fill(.5, 2); h.fill(2, 3); h.fill(-1)
g = yoda.Histo2D([0., 1., 3.], [0., 2., 3.], "/A/g"); g.fill(2, 1, 4)
made = [h, g, h.mkEstimate(), g.mkEstimate(), h.mkScatter(), g.mkScatter()]
for one, name in zip(made[2:], ["he", "ge", "hs", "gs"]): one.setPath("/A/" + name)
yoda.write(made, "new.yoda.gz"); yoda.write([h, g, made[4]], "old.yoda1")
""",
        tmp_path,
    )
    for file in ("new.yoda.gz", "old.yoda1"):
        one, two, points = (qu.read_measured(f"{tmp_path / file}:/A/{n}") for n in ("h", "g", "hs"))
        assert one.values(flow=True) == approx([1, 2, 3, 0]) and one.variances() == approx([4, 9])
        assert two.values() == approx(np.array([[0, 0], [4, 0]]))
        assert points.values() == approx([2, 1.5]) and list(points.axes[0].edges) == [0, 1, 3]
    for name, expected in (("he", one), ("ge", two), ("gs", two)):
        read = qu.read_measured(f"{tmp_path}/new.yoda.gz:/A/{name}", per_width=True)
        assert read.values() == approx(expected.values())
        assert read.variances() == approx(expected.variances())
    assert len(inspect(tmp_path / "new.yoda.gz")) == 6


@needs_yoda
def test_yoda_reads_what_is_written_and_the_converter_keeps_the_edges(results, tmp_path):
    qu.save(results, tmp_path / "ours.yoda")
    qu.save(results, tmp_path / "h.tar.gz")
    code = """
import shutil, sys, unittest.mock
# The converter imports ROOT, which only its other outputs use.
sys.modules["ROOT"] = unittest.mock.MagicMock()
import hepdata_converter
shutil.unpack_archive("h.tar.gz", "h")
hepdata_converter.convert("h", "theirs.yoda", {"input_format": "yaml", "output_format": "yoda"})
def described(one):
    bins = [b for b in one.bins(True) if b.val() == b.val() and b.sources()]
    return [list(one.xEdges()), [b.val() for b in bins], [b.errUp('a "b"') for b in bins]]
files = (yoda.read(name).values() for name in ("ours.yoda", "theirs.yoda"))
kept = ([o for o in f if o.type()[:8] == "Estimate" and o.sources()] for f in files)
print(json.dumps([list(map(described, objects)) for objects in kept]))
"""
    plain, flow, grid, ragged = (result.values for result in results.values())
    expected = [([0, 1, 2, 4], plain), ([0, 1, 4], flow), ([0, 1, 2, 4], grid)]
    expected += [([0, 1, 2, 4], ragged[:3]), ([0, 3, 4], ragged[3:])]
    for found in json.loads(with_yoda(code, tmp_path).splitlines()[-1]):
        assert len(found) == len(expected)
        for edges, values in expected:
            (match,) = (one for one in found if one[1] == approx(values, rel=1e-5))
            assert match[0] == edges and match[2] == approx(0.02 * values, rel=1e-5)


def test_our_own_exports_are_read_back(results, tmp_path):
    qu.save(results, tmp_path / "r.yoda")
    qu.save(results, tmp_path / "r.tar.gz")
    for name in ("plain", "flow", "grid"):
        for location in (f"r.yoda:/qunfold/{name}", f"r.tar.gz:{name}"):
            read, result = qu.read_measured(f"{tmp_path}/{location}"), results[name]
            close(read.values(flow=name == "flow").ravel(order="F"), result.values, 1e-15)
            close(read.variances(flow=name == "flow").ravel(order="F"), result.errors**2)
    for name in ("plain", "ragged"):
        read = qu.read_covariance(f"{tmp_path}/r.tar.gz:{name} stat cov")
        close(read, results[name].covariances["stat"], 1e-15)
    with tarfile.open(tmp_path / "r.tar.gz") as archive:
        (tmp_path / "one.yaml").write_bytes(archive.extractfile("ragged_slice_2.yaml").read())
    assert qu.read_measured(tmp_path / "one.yaml").values() == approx(results["ragged"].values[3:])
    validator = pytest.importorskip("hepdata_validator.full_submission_validator")
    assert validator.FullSubmissionValidator().validate(archive=str(tmp_path / "r.tar.gz"))


def test_hepdatas_errors_in_percent_and_its_columns(saved):
    path = saved(
        """
independent_variables:
- header: {name: pT}
  values: [{low: 1, high: 3}, {low: 0, high: 1}]
dependent_variables:
- header: {name: data}
  values: [{value: 1}, {value: 2}]
- header: {name: NLO}
  values:
  - {value: 50, errors: [{symerror: 6%}, {asymerror: {plus: 4, minus: ''}}]}
  - {value: 1e2}
"""
    )
    read = qu.read_measured(f"{path}:NLO")
    assert read.values() == approx([100, 50]) and read.variances() == approx([0, (25 + 9) / 2])
    with pytest.raises(qu.QunfoldError, match=r"0 \(data\), 1 \(NLO\)"):
        qu.read_measured(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("10 -3", "ten -3", "line 7: YODA needs 5"),
        ("20 2 -1 --- ---", "20 2", "line 8: YODA needs 5"),
        ("20 2 -1 --- ---\n", "", "line 1: .* need 4 rows"),
        ("10 -3", "nan -3", "line 7: .* no finite value"),
        ("END YODA_ESTIMATE1D_V3", "", "line 1: .* no END"),
        ("[0, 1, 3]", "[0, 1,", "line 1: .* no list"),
    ],
)
def test_malformed_yoda_is_refused_with_its_line(saved, old, new, message):
    assert qu.read_measured(saved(ESTIMATE)).variances() == approx([(25 + 10) / 2, 2.5])
    with pytest.raises(qu.QunfoldError, match=message):
        qu.read_measured(saved(ESTIMATE.replace(old, new)))


def test_a_graph_is_read_and_drawn_with_its_band(results, tmp_path):
    root = pytest.importorskip("ROOT", reason="needs ROOT")
    columns = [[0.5, 1.5, 2.5], [4, 5, 6], [0.5] * 3, [0.5, 0.5, 1.5], [1, 1, 1], [2, 2, 3]]
    with root.TFile(str(tmp_path / "g.root"), "RECREATE") as file:
        file.WriteTObject(root.TGraphAsymmErrors(3, *np.array(columns, dtype=float)), "nlo")
    read = qu.read_measured(tmp_path / "g.root")
    assert list(read.axes[0].edges) == [0, 1, 2, 4]
    with plot.style():
        ax = plot.spectrum(results["plain"], predictions={"NLO": 2 * read}, ax=plot.figure()[1])
    (band,) = (patch.get_data() for patch in ax.patches if patch.get_hatch())
    assert band.values == approx([12, 14, 18]) and band.baseline == approx([6, 8, 10])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_tables_compile_whatever_the_names(results, tmp_path):
    result = results["plain"]
    for name in (
        "50% & #1_a",
        r"\input{x}",
        r"$\input{x}$",
        "p_{T}^{#mu}",
        "μ é 日 <~^",
        "$a__b$",
        "[a]",
    ):
        result = result.with_source(name, relative=0.01)
    qu.save(
        results | {"W/Z_$": result, "many": unfolded(np.linspace(0, 4, 51))}, tmp_path / "t.tex"
    )
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\begin{document}\input{t}\end{document}"
    )
    for name in ("t.tex", "paper.tex"):
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", name]
        done = subprocess.run(command, cwd=tmp_path, check=False, capture_output=True)
        assert done.returncode == 0, done.stdout[-600:]


def test_tables_are_rounded_to_their_errors(tmp_path):
    result = qu.unfold([620, 380], qu.Response.from_probabilities(np.eye(2)), qu.Invert())
    qu.save(result.with_source("a_1 %", [3.21, 0]), tmp_path / "t.tex")
    text = (tmp_path / "t.tex").read_text()
    assert re.search(r"0 & \$620\$ & \$25\$ & \$3\$ & \$25\$", text) and r"a 1 \%" in text
