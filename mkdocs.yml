site_name: pathep
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            extensions: [docs/fence_examples.py]
            show_bases: false
            members_order: __all__
            docstring_options:
              warnings: false
