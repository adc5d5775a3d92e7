site_name: hpsgpu
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
nav:
  - index.md
  - tutorial.md
  - How to:
      - boundary-conditions.md
      - materials.md
      - contacts.md
      - scalars.md
      - fronts.md
      - steady.md
      - systems.md
      - coupled.md
      - shapes.md
      - meshes.md
      - refining.md
      - conservation.md
      - resolution.md
      - long-runs.md
      - files.md
      - gpu.md
      - three-dimensions.md
      - cluster.md
  - gallery.md
  - Background:
      - method.md
      - kernels.md
      - architecture.md
      - validation.md
      - performance.md
  - reference.md
  - glossary.md
