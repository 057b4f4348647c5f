"""PDFs that share their font subsets."""

import io

from qunfold import plot
from qunfold.plot.fonts import sharing_font_subsets


def pdf(text):
    with plot.style():
        figure, ax = plot.figure(size=(4, 3))
        plot.label(ax, "Simulation", "Lab")
        ax.set(xlabel=text, ylabel="$x^2$")
        figure.savefig(buffer := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
    return buffer.getvalue()


def test_they_are_the_same_files_as_without():
    texts = ["efficiency", "Größe", "efficiency", "cience ffy"]
    with sharing_font_subsets():
        shared = [pdf(text) for text in texts]
    assert shared == [pdf(text) for text in texts]
