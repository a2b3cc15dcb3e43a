site_name: torch_mirror
theme: readthedocs
extra_css: [tables.css]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Guides:
      - choosing.md
      - mixtures.md
      - least_squares.md
      - minimize.md
      - migrating.md
      - frameworks.md
      - distributed.md
      - gallery.md
  - Reference:
      - promises.md
      - geometry.md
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
