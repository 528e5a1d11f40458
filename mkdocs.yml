site_name: jaxheap
site_description: Heap transforms and a fast, smooth, differentiable QR for JAX

theme:
  name: readthedocs
  highlightjs: false

nav:
  - Getting started: index.md
  - Coming from JAX and SciPy: migrating.md
  - Mathematics: mathematics.md
  - Derivatives: derivatives.md
  - Solvers: solvers.md
  - Updates: updates.md
  - Layers: layers.md
  - Sharding: sharding.md
  - GPU and TPU: accelerators.md
  - Performance: performance.md
  - Benchmark: benchmark.md
  - Peak memory: memory.md
  - API reference: api.md
  - Architecture: architecture.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_overloads: false
            heading_level: 3
