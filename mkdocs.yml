site_name: pathep
use_directory_urls: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
nav:
  - From a model to a figure: index.md
  - Models:
      - Langevin systems: langevin.md
      - Walls: walls.md
      - Interacting particles: particles.md
      - Chains: chains.md
      - Reactions: doi-peliti.md
      - Lattice processes: lattices.md
      - Fields: fields.md
      - Catalogue: catalogue.md
  - Computing:
      - Ensembles: ensembles.md
      - GPUs and several devices: gpu.md
      - Exact solvers: exact.md
      - Work, heat and currents: thermodynamics.md
      - First passage and rare events: rare-events.md
      - Loops and interacting particles: loops.md
      - Spectra: spectra.md
      - Gradients: gradients.md
      - Optimisation: optimize.md
      - Plots: plots.md
  - Measured trajectories:
      - Data: data.md
      - Inference: inference.md
  - Reference:
      - Conventions: conventions.md
      - A model's functions: functions.md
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
            extensions: [docs/fence_examples.py]
            show_bases: false
            members_order: __all__
            docstring_options:
              warnings: false
