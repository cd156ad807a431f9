site_name: smdp-gym
strict: true
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # Pygments colours the code, so the pages need no network.
extra_css: [tables.css]

nav:
  - index.md
  - model.md
  - history.md
  - your-problem.md
  - functions.md
  - cutoffs.md
  - environments.md
  - monte-carlo.md
  - training.md
  - benchmark.md
  - tasks.md
  - Examples:
      - cookbook.md
      - examples/routing.md
      - examples/admissions.md
      - examples/investment.md
  - Beyond the paper:
      - constraints.md
      - best-order.md
      - infinite-horizon.md
  - Measurements:
      - results.md
      - speed.md
  - Reference:
      - command.md
      - api.md
      - contributing.md

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            heading_level: 3
            filters: ["!^_"]
            members_order: source
            show_bases: false
            show_root_toc_entry: false
            show_source: false
            separate_signature: true
            docstring_section_style: list
