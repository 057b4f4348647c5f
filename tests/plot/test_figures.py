"""Figures show the numbers that they are given, on the axes that they are given."""

import numpy as np
import pytest
from pytest import approx

import qunfold as qu
from qunfold import plot
from qunfold.core.text import STYLES
from qunfold.plot.styling import as_text
from tests.helpers import A, case_inputs


def test_a_spectrum_is_drawn_over_bin_width_with_its_ratio():
    measured, response = case_inputs("d")
    result, (_, (ax, ratio_ax)) = qu.unfold(measured, response, qu.IBU(4)), plot.figure(ratio=True)
    assert (
        plot.spectrum(
            result, measured=measured, truth=2 * result.values, ax=ax, ratio_ax=ratio_ax, log=True
        )
        is ax
    )
    assert ax.containers[-1].lines[0].get_ydata() == approx(
        result.values / result.hist.axes[0].widths
    )
    assert ratio_ax.containers[-1].lines[0].get_ydata() == approx(0.5)
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "Entries / bin width")


@pytest.mark.slow
@pytest.mark.parametrize("style", STYLES)
def test_kets_in_every_style(style, tmp_path):
    with plot.style(style):
        figure, ax = plot.figure()
        plot.label(
            plot.response(qu.Response.from_qubits([A, np.eye(2)]), ax=ax), "Preliminary", "X"
        )
        assert [path.suffix for path in plot.save(figure, tmp_path / "f")] == [".pdf", ".png"]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["|00⟩", "|01⟩", "|10⟩", "|11⟩"]
    # The mesh is [y, x], and measured is on x.
    assert ax.collections[0].get_array()[1, 0] == approx(A[0, 1])


def test_slices_and_coverage():
    result = qu.unfold(*case_inputs("f"), qu.IBU(4)).cross_section()
    axes = plot.slices(result)
    assert len(axes) == 5
    assert axes[2].containers[-1].lines[0].get_ydata() == approx(result.hist.values()[:, 2])
    study = qu.pseudo_experiments(
        [500, 300], qu.Response.from_probabilities(A), qu.Invert(), count=20, uncertainties=["stat"]
    )
    ax = plot.coverage(study, ax=plot.figure()[1])
    assert np.array(ax.containers[0].lines[0].get_ydata(), dtype=float) == approx(
        100 * study.coverage
    )


def test_only_valid_mathematics_is_mathematics():
    assert as_text("$p_T$ [GeV]") == "$p_T$ [GeV]"
    assert as_text("from $5 to $6") == r"from \$5 to \$6"
    assert as_text(r"$\nocommand$") == r"\$\nocommand\$"


def test_predictions_keep_their_place_in_the_legend_whatever_their_names():
    result = qu.unfold([620, 380], qu.Response([[900, 200], [100, 800]]), qu.Invert())
    same = {name: [610, 390] for name in ("Truth", "Measured", "mine")}
    ax = plot.spectrum(
        {"mine": result},
        measured=[620, 380],
        truth=[600, 400],
        predictions=same,
        ax=plot.figure()[1],
    )
    shown = {text.get_text() for text in ax.get_legend().get_texts()}
    assert shown >= {*same, *(f"{name} (prediction)" for name in same)}


@pytest.mark.parametrize(
    ("title", "drawn"),
    [
        ("p_{T}^{#mu} [GeV]", r"$p_{T}^{\mu}$ [GeV]"),
        ("#Delta#phi(j_{1}, j_{2})", r"$\Delta\phi(j_{1},$ $j_{2})$"),
        (
            "#it{p}_{T, jet} (GeV/#it{c})",
            r"$\mathit{p}_{T,\;\mathrm{jet}}$ ($\mathrm{GeV}/\mathit{c}$)",
        ),
        ("#frac{d#sigma}{dm} [#mub]", r"$\frac{d\sigma}{dm}$ [$\mu b$]"),
        ("#muons in run #4, 5% of n_jets", "#muons in run #4, 5% of n_jets"),
        ("#frac{1}", "#frac{1}"),
    ],
)
def test_tlatex(title, drawn):
    assert as_text(title) == drawn


def test_a_point_outside_the_ratio_panel_gets_an_arrow():
    result = qu.unfold([1e4, 2e4, 5e3], qu.Response.from_probabilities(np.eye(3)), qu.Invert())
    _, (ax, ratio_ax) = plot.figure(ratio=True)
    plot.spectrum(result, truth=[1e4] * 3, ax=ax, ratio_ax=ratio_ax, ratio_range=(0.9, 1.1))
    arrows = {line.get_marker(): list(line.get_xdata()) for line in ratio_ax.lines}
    assert (arrows["^"], arrows["v"]) == ([1], [2])


def test_a_measured_bin_outside_the_ratio_panel_gets_one_too():
    response, measured = qu.Response.from_probabilities(np.diag([1, 0.5, 1])), [1e4, 5e3, 1e4]
    result = qu.unfold(measured, response, qu.Invert())
    _, (ax, ratio_ax) = plot.figure(ratio=True)
    plot.spectrum(result, measured=measured, truth=[1e4] * 3, ax=ax, ratio_ax=ratio_ax)
    assert [list(line.get_xdata()) for line in ratio_ax.lines if line.get_marker() == "v"] == [[1]]


def test_beside_a_normalised_shape_the_measurement_is_drawn_as_fractions():
    counts, response = {"0": 620, "1": 380}, qu.Response([[900, 200], [100, 800]])
    ax = plot.spectrum(qu.unfold(counts, response).normalized(), measured=counts)
    assert list(ax.patches[0].get_data().values) == approx([0.62, 0.38])


def test_the_strings_beside_a_truth_are_not_those_that_fluctuated_up():
    truth, stray = {f"{1 << bit:040b}": 200 for bit in range(40)}, "01" * 20
    response = qu.Response.from_qubits([[[0.99, 0.03], [0.01, 0.97]]] * 40)
    sample = dict(zip(truth, np.random.default_rng(0).poisson(200, 40).tolist(), strict=True))
    result = qu.unfold(qu.apply_readout(sample | {stray: 900}, response), response)
    drawn = [list(line.get_ydata()) for line in plot.spectrum(result, truth=truth).lines]
    assert [result.counts[string] for string in (stray, *sorted(truth)[:15])] in drawn


def test_slices_have_ratio_panels_and_a_flat_axis_names_them():
    result = qu.unfold(*case_inputs("f"), qu.IBU(4))
    whole = plot.slices(result, truth=2 * result.values, which=[1, 4])[0].figure
    assert len(whole.axes) == 4
    assert whole.axes[3].containers[-1].lines[0].get_ydata() == approx(0.5)
    ranges = [f"{low:g}–{high:g}" for low, high in result.hist.axes[1]]
    ax = plot.budget(result, ax=plot.figure()[1])
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ranges


@pytest.mark.parametrize("width", [21, 100])
def test_wide_strings_are_strips_of_their_bits(width):
    strings = ["0" * (width - 3) + "101", "1" + "0" * (width - 1)]
    response = qu.Response.from_qubits([np.eye(2)] * width)
    result = qu.unfold(dict(zip(strings, (30, 20), strict=True)), response, uncertainties=())
    ax = plot.spectrum(result, ax=plot.figure()[1])
    light, dark = ([path.vertices[:4] for path in own.get_paths()] for own in ax.collections[-2:])
    top, bottom = light[0][:, 1].max(), light[0][:, 1].min()
    cells = [(x, (top - y) / (top - bottom) * width - 0.5) for x, y in np.mean(dark, axis=1)]
    assert np.array(cells) == approx(np.array([(0, 0), (0, 2), (1, width - 1)]))


def test_the_ratio_panel_holds_the_one_bin_that_deviates_clearly():
    data = np.append(np.full(11, 1e4), 7e3)
    result = qu.unfold(data, qu.Response(1e9 * np.eye(12)), qu.Invert())
    _, (ax, ratio_ax) = plot.figure(ratio=True)
    plot.spectrum(result, ax=ax, ratio_ax=ratio_ax, truth=np.full(12, 1e4))
    assert 0.6 < ratio_ax.get_ylim()[0] < 0.69
