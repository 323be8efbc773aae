site_name: sgm-jax
site_description: Convex optimization in JAX that stays off the boundary.
strict: true
use_directory_urls: false # So the site opens from its files, with no server.
exclude_docs: "*.py"

validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list

nav:
  - Start here: index.md
  - Solve a problem:
      - Choosing a method: choosing.md
      - Sets: sets.md
      - Polytopes: polytope.md
      - Ready-made problems: problems.md
      - Derivatives: derivatives.md
      - Data, modes and limits: inputs.md
  - Train a model: optax.md
  - Measure success rates:
      - Success rates: monte-carlo.md
      - Studies: studies.md
      - Command line: cli.md
      - Plots: plots.md
      - GPUs: gpu.md
  - Troubleshooting: troubleshooting.md
  - How it works:
      - The paper's methods: methods.md
      - auto and the certificate: auto.md
      - Floating point: floating-point.md
      - Compilation: compilation.md
      - The paper's results: paper.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
  - Reference:
      - Solving: reference/solving.md
      - Monte Carlo: reference/monte-carlo.md
      - optax: reference/optax.md
      - Methods: reference/methods.md
      - Sets: reference/sets.md
      - Problems and oracles: reference/problems.md
      - Plots: reference/plot.md
