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
  - Get a rule from your data:
      - history.md
      - your-problem.md
      - functions.md
      - cutoffs.md
      - networks.md
  - Train and compare agents:
      - environments.md
      - training.md
      - recipes.md
      - monte-carlo.md
      - benchmark.md
      - tasks.md
  - Change the question:
      - infinite-horizon.md
      - constraints.md
      - best-order.md
  - Follow an example:
      - cookbook.md
      - examples/routing.md
      - examples/admissions.md
      - examples/investment.md
  - Check our claims:
      - model.md
      - results.md
      - speed.md
  - Look something up:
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
