site_name: diffrax-nsfd
docs_dir: manual
site_dir: ../site
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy]

validation:
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: null
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - simulating.md
  - migrating.md
  - choosing.md
  - guarantees.md
  - networks.md
  - sbml.md
  - jumps.md
  - fitting.md
  - equilibria.md
  - examples.md
  - performance.md
  - errors.md
  - api.md
  - contributing.md
