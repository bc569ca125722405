site_name: pathep
use_directory_urls: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Tutorial:
      - From a model to a figure: index.md
  - Guides to models:
      - Langevin systems: langevin.md
      - Walls: walls.md
      - Interacting particles: particles.md
      - Markov chains: chains.md
      - Reactions: doi-peliti.md
      - Lattice processes: lattices.md
      - Fields: fields.md
      - Hidden variables: hidden.md
  - Guides to computing:
      - Ensembles: ensembles.md
      - Exact solvers: exact.md
      - Observables: thermodynamics.md
      - Cycles: cycles.md
      - First passage and rare events: rare-events.md
      - Response fields: response-field.md
      - Perturbation theory: loops.md
      - Spectra: spectra.md
      - Gradients: gradients.md
      - Optimisation: optimize.md
      - Plots: plots.md
      - GPUs and several devices: gpu.md
  - Guides to measured data:
      - Reading data: data.md
      - Inference: inference.md
  - Reference:
      - Models and verbs: verbs.md
      - Glossary: glossary.md
      - Conventions: conventions.md
      - A model's functions: functions.md
      - Catalogue: catalogue.md
      - Performance: performance.md
      - API reference: api.md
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
            extensions: [docs/griffe_extensions.py]
            show_bases: false
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            line_length: 100
            docstring_section_style: list
            docstring_options:
              # A "Returns:" section is one paragraph, whatever lines and colons it has.
              returns_multiple_items: false
              returns_named_value: false
