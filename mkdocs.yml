site_name: jaxcaa
site_description: Constrained Anderson acceleration in pure JAX
theme:
  font: false
nav:
  - index.md
  - methods.md
  - domains.md
  - minimising.md
  - sequences.md
  - real-codes.md
  - inner-solvers.md
  - not-converged.md
  - differentiation.md
  - optax.md
  - batching.md
  - theory.md
  - performance.md
  - problems.md
  - migration.md
  - api.md
  - architecture.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
