site_name: diffrax-nsfd
docs_dir: manual
site_dir: ../site
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

validation:
  anchors: warn

markdown_extensions:
  - pymdownx.details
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
  - Home: index.md
  - Tasks:
      - first-model.md
      - migrating.md
      - doses.md
      - fitting.md
      - equilibria.md
      - examples.md
  - Reference:
      - choosing.md
      - networks.md
      - sbml.md
      - errors.md
      - guarantees.md
      - performance.md
      - validation.md
      - api.md
      - changelog.md
  - Inside:
      - theory.md
      - contributing.md
