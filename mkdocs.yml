site_name: psotrain
site_description: Train small PyTorch networks without gradients
strict: true
use_directory_urls: false # So that the site also opens from disk.
hooks: [docs/hook.py]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Start:
      - Overview: README.md
      - docs/tutorial.md
      - docs/choosing.md
  - How to:
      - docs/training.md
      - docs/black-boxes.md
      - docs/plans.md
      - docs/data.md
      - docs/losses.md
      - docs/closed-loops.md
      - docs/policies.md
      - docs/own-loop.md
      - docs/estimators.md
      - docs/minimising.md
      - docs/benchmarks.md
      - docs/own-algorithm.md
      - docs/autoencoder.md
      - docs/compression.md
      - docs/scaling.md
  - How it works:
      - docs/guide.md
      - docs/swarm.md
      - docs/algorithms.md
  - Results:
      - docs/small-networks.md
      - docs/swarm-or-backprop.md
      - docs/networks.md
      - docs/loops.md
      - docs/bbob.md
      - docs/performance.md
      - The papers:
          - docs/papers/README.md
          - docs/papers/pso-rank.md
          - docs/papers/image-experiment.md
          - docs/papers/pso-ils.md
          - docs/papers/mslpso.md
          - docs/papers/pso-ws.md
          - docs/papers/mpso-cis.md
          - docs/papers/departures.md
          - experiments/results/reference_means/report.md
  - Reference:
      - docs/api.md
      - docs/interface.md
      - docs/formats.md
      - docs/psoz.md
      - docs/architecture.md
      - CONTRIBUTING.md
      - CHANGELOG.md
      - data/samples/README.md
      - data/images/README.md
