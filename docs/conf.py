"""Sphinx's settings for `make site`. The repository is the source folder, so that the pages' links work in both."""

import inspect

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

project = html_title = "otfs-torch"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "models/*.md", "tutorials/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme = "furo"
html_show_copyright = False
html_static_path, html_css_files = ["static"], ["site.css"]

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_ivar = True

myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"
myst_heading_anchors = 3
nb_execution_mode = "cache"
nb_execution_timeout = 1800
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True

lexers["csv"] = TextLexer()


def _constructor(app, what, name, documented, options, signature, annotation):
    """Parts note their arguments in `__new__`, whose signature says nothing."""
    if what == "class" and "*arguments" in (signature or ""):
        own = list(inspect.signature(documented.__init__).parameters.values())[1:]
        named = [p.replace(annotation=p.empty) for p in own if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        return str(inspect.Signature(named)), annotation
    return None


def _as_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no network."""
    translator.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("autodoc-process-signature", _constructor)
