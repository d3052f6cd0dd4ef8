site_name: jaxmc
site_description: Monte Carlo in pure JAX
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md, examples, jaxmc]
extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: { logo: material/dice-multiple }
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: teal
      toggle: { icon: material/weather-night, name: Dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      toggle: { icon: material/weather-sunny, name: Light colours }

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:Docstrings]
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_"]
            group_by_category: false
            heading_level: 3
            line_length: 76
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - choosing.md
      - coming-from.md
  - Tutorials:
      - tutorials/simulation.md
      - tutorials/training.md
      - tutorials/chains.md
  - Drawing:
      - variates.md
      - distributions.md
      - building-laws.md
      - sampling.md
      - classic.md
  - Estimating:
      - estimates.md
      - simulations.md
      - tallies.md
      - adaptive.md
      - particles.md
      - gradients.md
  - Markov chains:
      - chains.md
      - lattice.md
  - In practice:
      - warnings.md
      - scale.md
      - gpu.md
      - accuracy.md
      - performance.md
      - examples.md
  - Reference:
      - reference/estimates.md
      - reference/distributions.md
      - reference/sampling.md
      - reference/mcmc.md
      - reference/particles.md
      - reference/random.md
      - reference/estimators.md
      - reference/lattice.md
      - reference/plot.md
      - reference/classic.md
  - Developing:
      - contributing.md
      - architecture.md
