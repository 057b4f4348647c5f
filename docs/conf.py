"""The manual as a site, with a reference made from the docstrings: `make docs`."""

import dataclasses
import logging

import qunfold

project = "qunfold"
release = qunfold.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3

# Docstrings put code between single backticks, and say in words what an argument may be.
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

# The theme turns on the messages of every library.
logging.getLogger("qiskit").setLevel(logging.WARNING)

_MADE_FOR_YOU = (qunfold.Result, qunfold.Expectations, qunfold.Experiments, qunfold.Scan)


def _signature(app, what, name, thing, options, signature, returns):
    """A constructor that is not public is not shown."""
    return ("", None) if any(thing is own for own in _MADE_FOR_YOU) else None


def _skip(app, what, name, thing, skipped, options):
    """Of a method of unfolding, only the constructor is public."""
    owner = getattr(getattr(thing, "fget", None) or getattr(thing, "func", thing), "__module__", "")
    is_member = not dataclasses.is_dataclass(thing)
    return True if is_member and (owner or "").startswith("qunfold.methods") else None


def _images(app, path, page, content):
    """The README names its figures from the folder above."""
    content[0] = content[0].replace('src="docs/', 'src="')


def setup(app):
    app.connect("include-read", _images)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-skip-member", _skip)
