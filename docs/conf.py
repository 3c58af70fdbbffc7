"""Sphinx settings, on top of those that Astropy's packages share."""

from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import extensions, intersphinx_mapping, on_rtd

from astrozogy import __version__

project = "astrozogy"
author = copyright = "The astrozogy developers"
version = release = __version__
html_title = f"{project} {release}"
# The manual is flat, so its pages go down the side and not along the top.
templates_path = ["_templates"]
html_sidebars = {"**": ["all-pages"]}
html_theme_options = {"navbar_center": []}

exclude_patterns = ["_build", "example_plugin"]
autoclass_content = "class"
autodoc_member_order = "bysource"
# The docstrings give the types in the caller's terms.
autodoc_typehints = "none"
extensions = [name for name in extensions if not name.endswith("changelog_links")]

# Links into other manuals need the network, so only the published build makes them.
intersphinx_mapping = {
    **{name: intersphinx_mapping[name] for name in ("python", "numpy", "matplotlib", "astropy")},
    **{
        name: (f"https://{name}.readthedocs.io/en/stable/", None)
        for name in ("ccdproc", "photutils", "reproject")
    },
}
if not on_rtd:
    intersphinx_mapping = {}
