site_name: grasp_cvx
theme: readthedocs
nav:
  - index.md
  - models.md
  - rules.md
  - recipes.md
  - proofs.md
  - choosing.md
  - troubleshooting.md
  - estimators.md
  - gallery.md
  - tutorial.md
  - algorithm.md
  - experiments.md
  - performance.md
  - comparison.md
  - limits.md
  - api.md
  - contributing.md
  - internals.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_source: false
