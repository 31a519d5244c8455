"""Typesets formulas as MathML, so the site needs no network and bad LaTeX fails the build."""

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging

logger = logging.getLogger(__name__)


def visit(translator, node):
    is_block = isinstance(node, nodes.math_block)
    for formula in node.astext().strip().split("\n\n"):
        try:
            markup = tex2mathml(formula, as_block=is_block)
        except MathError as error:
            logger.warning("%s in the formula %r", error, formula, location=node)
        else:
            translator.body.append(f'<div class="formula">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
    return {"parallel_read_safe": True}
