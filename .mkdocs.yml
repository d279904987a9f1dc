site_name: grasp_cvx
theme: readthedocs
extra_css: [style.css]
nav:
  - index.md
  - models.md
  - counts.md
  - solving.md
  - estimators.md
  - gallery.md
  - paper.md
  - algorithm.md
  - performance.md
  - api.md
  - contributing.md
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
