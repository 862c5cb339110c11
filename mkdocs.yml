site_name: choicemodels
theme: readthedocs
nav:
  - Which model: index.md
  - Using the library:
      - data.md
      - inference.md
      - workflow.md
      - saving.md
  - Models:
      - kinks.md
      - ss.md
      - hazards.md
      - bargaining.md
      - binary.md
      - dynamic.md
      - games.md
      - counterfactuals.md
      - tenure.md
  - Evidence:
      - replication.md
      - performance.md
  - Extending:
      - own-estimator.md
      - architecture.md
  - api.md
markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Constructors and the shared parts of docstrings exist only after import.
            force_inspection: true
            filters: ["!^_", "!^set_.*_request$", "!^get_metadata_routing$"]
            inherited_members: true
            show_source: false
            show_root_heading: true
