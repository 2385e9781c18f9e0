"""`make docs` builds the manual with Sphinx. Any warning, such as a broken link, fails it."""

import streamprog

project, release = "streamprog", streamprog.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme, html_title, html_show_copyright = "furo", f"streamprog {release}", False
html_static_path, html_css_files = ["site"], ["manual.css"]
myst_heading_anchors = 4
default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_inherit_docstrings = False
