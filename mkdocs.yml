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
  - Tutorials:
      - tutorials/analyst.md
      - tutorials/researcher.md
  - Guides:
      - guides/history.md
      - guides/tables.md
      - guides/functions.md
      - guides/cutoffs.md
      - guides/variants.md
      - guides/networks.md
      - guides/training.md
      - guides/recipes.md
      - guides/evaluating.md
      - guides/benchmark.md
      - guides/transfer.md
      - guides/cookbook.md
  - Explanation:
      - explanation/modelling.md
      - explanation/model.md
      - explanation/methods.md
      - explanation/results.md
      - explanation/speed.md
  - Reference:
      - reference/glossary.md
      - reference/files.md
      - reference/environments.md
      - reference/policies.md
      - reference/benchmark.md
      - reference/tasks.md
      - reference/command.md
      - reference/api.md
  - The project:
      - changelog.md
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
