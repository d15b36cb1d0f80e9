site_name: jax_smoo
site_description: Multi-objective optimisation and multi-task learning in JAX
site_dir: build/docs
use_directory_urls: false
strict: true
hooks: [docs/rendering.py]
watch: [README.md, CONTRIBUTING.md, jax_smoo]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [style.css]

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Finding a front:
      - pareto.md
      - problems.md
      - designs.md
      - guide.md
      - limits.md
      - pareto-set.md
      - fronts.md
      - choosing.md
      - exploring.md
      - convergence.md
      - tables.md
  - Going further:
      - solvers.md
      - models.md
      - pretrained.md
      - long-runs.md
      - speed.md
      - accelerators.md
  - In your own loop:
      - training-loop.md
      - rules.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/pareto.md
      - benchmarks/speed.md
      - benchmarks/accelerators.md
      - benchmarks/limits.md
      - benchmarks/choosing.md
      - benchmarks/pareto-set.md
      - benchmarks/alternation.md
      - benchmarks/convergence.md
      - benchmarks/solvers.md
      - benchmarks/rules.md
      - benchmarks/data.md
      - benchmarks/networks.md
      - benchmarks/exploring.md
      - benchmarks/paper.md
  - Look-up:
      - api.md
      - reference.md
      - contributing.md

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/rendering.py]
            docstring_section_style: list
            docstring_options:
              # Arguments that share a description share a line, and types are in the signature.
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_", "!^tree_"]
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
            show_root_heading: true
            show_source: false
