"""Sphinx's settings. `build.py` gathers the pages and runs it."""

project = html_title = "tofrecon"
root_doc = "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx_copybutton", "rendering"]
# Blocks are tested by running them, not by a highlighter.
suppress_warnings = ["misc.highlighting_failure"]
highlight_language = "text"
# Typographic dashes would spoil the commands' options.
smartquotes = False

# As on GitHub: $inline$ and $$displayed$$ formulas, blocks marked `math`, and links to headings.
myst_enable_extensions = ["deflist", "dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6

add_module_names = False
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
maximum_signature_line_length = 120
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
# Browsers let no local page read another, which the excerpts in search results would need.
html_show_search_summary = False
html_copy_source = html_show_copyright = False
copybutton_exclude = ".linenos, .gp"
