# mkdocs build --strict -f docs/mkdocs/mkdocs.yml
site_name: jaxgame
docs_dir: ..
site_dir: ../../build/manual
exclude_docs: /mkdocs/
use_directory_urls: false
hooks: [reference.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Overview: index.md
  - Start:
      - A first phase diagram: first-diagram.md
      - Your own model: your-model.md
      - Equations as text: equations.md
      - Switches: switches.md
      - Workflows: workflows.md
      - Gallery: gallery.md
  - Analysis:
      - Models: models.md
      - Games and their dynamics: games.md
      - Attractors: attractors.md
      - Stability: stability.md
      - Bifurcations: bifurcations.md
      - Strategies: strategies.md
      - Finite populations: finite-populations.md
      - Noise: noise.md
      - Ensembles: ensembles.md
      - Space: space.md
      - Patterns: patterns.md
      - Fitting: fitting.md
      - Plots: plots.md
  - Sweeps:
      - Sweeps: sweeps.md
      - Large sweeps: large-sweeps.md
      - Extending: extending.md
      - GPUs: gpus.md
  - Reference:
      - Command line and specs: command-line.md
      - The store: store.md
      - API: api.md
      - Methods and limits: methods.md
      - How continuation works: continuation.md
      - Integration: integration.md
      - Performance: performance.md
      - The papers: papers.md
      - Published models: collection.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { base_path: [!relative $docs_dir/..], check_paths: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options: { warn_missing_types: false }
