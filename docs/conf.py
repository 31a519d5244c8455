"""The settings of the manual's site, which `make docs` builds."""

import logging
import os
import pathlib
import re
import sys

import jaxevt

sys.path.insert(0, str(pathlib.Path(__file__).parent / "_site"))
os.environ["JAXEVT_PROGRESS"] = "off"
logging.getLogger("jax").setLevel(logging.WARNING)

project, release = "jaxevt", jaxevt.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "myst_parser",
    "crosslinks",
    "inherited",
    "mathml",
]
exclude_patterns = ["_site"]
templates_path = ["_site/templates"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False
myst_heading_anchors = 3

default_role = "literal"
smartquotes_action = "D"  # dashes only, since quotation marks stand for strings
add_module_names = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
autosummary_ignore_module_all = False
# On some file systems GEV and gev, or Contour and contour, would be one file.
autosummary_filename_map = {
    f"jaxevt.{name}": f"jaxevt.{name}-class"
    for name in jaxevt.__all__
    if name != name.lower() and name.lower() in jaxevt.__all__
}
napoleon_use_ivar = True
napoleon_use_rtype = False
python_use_unqualified_type_names = True

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"common\.py$",
    "reset_argv": "gallery.arguments",
    "reset_modules": ("matplotlib", "gallery.default_precision"),
    "within_subsection_order": "NumberOfCodeLinesSortKey",
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "abort_on_example_error": True,
}

html_theme = "furo"
html_title = f"jaxevt {release}"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_math_renderer = "mathml"
copybutton_exclude = ".linenos, .gp, .go"


def _open_only_the_current_branch(app, page, template, context, doctree):
    """The theme would put all 300 pages in each sidebar, which trebles the time of a build."""
    whole = context["toctree"]
    context["toctree"] = lambda **options: whole(**options | {"collapse": True})


def _name_arrays_as_users_do(app, what, name, value, options, lines):
    lines[:] = [re.sub(r"(jax\.)?jaxlib\._jax\.Array", "jax.Array", line) for line in lines]


def _hide_private_fields(app, what, name, value, options, signature, returns):
    return (re.sub(r", _\w+(=(\([^)]*\)|[^,)])*)?", "", signature), returns) if signature else None


def setup(app):
    app.connect("autodoc-process-signature", _hide_private_fields)
    app.connect("autodoc-process-docstring", _name_arrays_as_users_do, priority=600)
    app.connect("html-page-context", _open_only_the_current_branch, priority=400)
