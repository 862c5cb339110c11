site_name: choicemodels
theme: readthedocs
nav:
  - Tutorial: tutorial.md
  - Which model: index.md
  - coming-from.md
  - Using the library:
      - data.md
      - formulas.md
      - inference.md
      - checks.md
      - effects.md
      - workflow.md
      - saving.md
  - Bunching and (S, s) rules:
      - kinks.md
      - kinks-data.md
      - notches.md
      - bunching-estimates.md
      - ss.md
      - piecewise-estimation.md
  - Paired durations:
      - hazards.md
      - bargaining.md
      - durations.md
      - joint-exits.md
      - hazards-paper.md
      - bargaining-estimation.md
  - Binary outcomes:
      - binary.md
      - binary-random-effects.md
      - binary-fixed-effects.md
  - Dynamic choices and games:
      - dynamic.md
      - latent-types.md
      - life-cycle.md
      - games.md
      - game-markets.md
      - counterfactuals.md
      - dynamic-estimation.md
      - game-estimation.md
  - Tenure and wages:
      - job-lengths.md
      - tenure.md
      - tenure-method.md
  - Evidence:
      - replication.md
      - performance.md
  - Extending:
      - own-estimator.md
      - mixins.md
      - architecture.md
  - references.md
  - api.md
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - autorefs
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
