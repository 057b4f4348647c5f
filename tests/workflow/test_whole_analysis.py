"""Outside sources, varied data, products and predictions, from a config."""

import numpy as np
import pytest
import uproot
from pytest import approx

import qunfold as qu
from tests.helpers import histogram

CELLS = np.array([[8000.0, 1500, 0], [1000, 7000, 1500], [0, 1000, 8000]])
DATA, EDGES, WIDTHS = np.array([930.0, 1180, 1490]), [0, 1, 3, 9], np.array([1, 2, 6])
RESPONSE = qu.Response(histogram(CELLS, CELLS, [EDGES, EDGES]))
START = "response: a.root:matrix\nmeasured: a.root:data\nunfoldings: [{iterations: 4}]\n"


@pytest.fixture
def run(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["matrix"] = histogram(CELLS, CELLS, [EDGES, EDGES])
        spectra = {"data": DATA, "data_up": DATA + 20, "shift_1": -DATA / 100, "shift_2": DATA / 50}
        for name, values in spectra.items():
            file[name] = values, np.array(EDGES, dtype=float)
        file["other"] = DATA, np.arange(4.0) * 2

    def running(text, stages=("fill", "unfold")):
        (tmp_path / "c.yaml").write_text(text)
        return [qu.run(tmp_path / "c.yaml", tmp_path / "out", only=stage) for stage in stages][1]

    return running


def test_sources_in_every_form(run):
    found = run(
        START
        + """
cross_section: {luminosity: 10}
sources:
  - {name: "s_{}", for_each: "a.root:shift_*", up: "a.root:shift_{}", units: cross_section}
  - {name: model, up: a.root:data_up, nominal: a.root:data}
  - {name: trigger, relative: [0.1, 0, 0.2], correlated: false}
  - {name: sides, up: 0.02, down: -0.01, units: relative}
"""
    )
    result, values = found["ibu_cross_section"], found["ibu_cross_section"].values
    assert result.shifts["s_1"][0] == approx(-DATA / 100)
    assert result.shifts["s_2"][0] == approx(DATA / 50)
    assert result.shifts["model"][0] == approx(values * 20 / DATA)
    assert result.covariances["trigger"] == approx(np.diag(values * [0.1, 0, 0.2]) ** 2)
    assert result.shifts["sides"][1] == approx(-0.01 * values)
    with pytest.raises(qu.QunfoldError, match=r"sources.far: .*bins differ"):
        run(START + "sources: [{name: far, up: a.root:other}]")


def test_varied_data_priors_fractions_and_products(run):
    found = run(
        """
response: {product: [a.root:matrix, a.root:matrix]}
measured: a.root:data
unfoldings: [{iterations: 4}]
backgrounds: [{name: pileup, fraction: 0.1, scale_error: 0.3}]
variations:
  - {name: scale, up: {replace: {data: data_up}}, applies_to: measured}
  - {name: prior, up: {reweight: a.root:data}}
"""
    )["ibu"]
    response = RESPONSE @ RESPONSE
    variations = [
        qu.Variation("scale", measured_up=DATA + 20),
        qu.Variation("prior", response.reweighted(DATA)),
    ]
    background = qu.Background(fraction=0.1, scale_error=0.3, name="pileup")
    expected = qu.unfold(DATA, response, qu.IBU(4), backgrounds=background, variations=variations)
    for name, variances in expected.variances.items():
        assert found.variances[name] == approx(variances)


def test_predictions_as_cross_sections_and_a_blind_review(run, tmp_path):
    section = qu.unfold(DATA, RESPONSE, qu.IBU(4)).cross_section(10)
    qu.save(section, tmp_path / "p.yoda")
    qu.save(qu.unfold(DATA, RESPONSE, qu.IBU(4)).normalized(), tmp_path / "s.yoda")
    text = START + "cross_section: {luminosity: 10}\nreview: true\nnormalize: true\n"
    with pytest.raises(qu.QunfoldError, match="per_width"):
        run(text + "predictions: {NLO: {file: p.yoda, cross_section: true}}")
    text += """predictions:
      NLO: {file: p.yoda, cross_section: true, per_width: true, band: independent}
      Shape: {file: s.yoda, per_width: false, shape_only: true}
"""
    run(text, ("fill", "unfold", "report"))
    stored = qu.read_measured(f"{tmp_path}/out/inputs.root:predictions/NLO")
    assert stored.values() == approx(section.values * 10 * WIDTHS)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<td>ibu_shape</td><td>Shape</td><td>chi2/ndf = 0.0/2" in page
    assert page.count("<td>passed</td>") == 5 and "cannot be tested" in page
    run(text + "blind: true", ("fill", "unfold", "report"))
    assert (tmp_path / "out" / "figures" / "ibu_review_stress.png").exists()
    assert not (tmp_path / "out" / "figures" / "ibu_refolded.png").exists()
