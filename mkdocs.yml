site_name: torch_mirror
theme: readthedocs
extra_css: [style.css]
hooks: [docs/typeset.py]
exclude_docs: |
  typeset.py
  __pycache__/
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tasks:
      - training.md
      - mixtures.md
      - least_squares.md
      - minimize.md
      - teaching.md
  - Reference:
      - choosing.md
      - geometry.md
      - promises.md
      - frameworks.md
      - distributed.md
      - checkpoints.md
      - theory.md
      - benchmarks.md
      - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            separate_signature: true
            merge_init_into_class: true
            docstring_options:
              # The base class documents keywords that only its subclasses declare and annotate.
              warn_unknown_params: false
              warn_missing_types: false
