site_name: jaxcaa
site_description: Constrained Anderson acceleration in pure JAX
theme:
  font: false
nav:
  - index.md
  - Guide:
      - methods.md
      - stopping.md
      - domains.md
      - minimising.md
      - sequences.md
      - real-codes.md
      - inner-solvers.md
      - differentiation.md
      - optax.md
      - saving.md
      - batching.md
      - compiling.md
      - optimistix.md
      - not-converged.md
  - Background:
      - algorithm.md
      - theory.md
  - Benchmarks:
      - performance.md
      - benchmarks/speed.md
      - benchmarks/evaluations.md
      - benchmarks/reliability.md
      - benchmarks/sequences.md
      - benchmarks/minimisation.md
      - benchmarks/applications.md
      - benchmarks/training.md
      - benchmarks/overhead.md
      - benchmarks/device.md
  - migration.md
  - glossary.md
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
