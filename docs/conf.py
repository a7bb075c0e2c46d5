from wocrstats import __version__

project = "wocrstats"
release = __version__
copyright = "2026, the wocrstats developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1200px"}
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "analyses",
    "filename_pattern": "workflow_",
    "ignore_pattern": r"^(?!.*workflow_[a-z_]+\.py$)",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "only_warn_on_example_error": False,
}
