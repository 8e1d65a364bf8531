# `make docs` builds this. docs/site/hooks.py adds the pages that are not files in docs/.
site_name: kronspec
site_description: PDEs on boxes to rounding error, through PETSc
copyright: © 2026 the kronspec authors
site_dir: build/site
use_directory_urls: false # so that the pages open from the disk, with no server
exclude_docs: |
  /site/*.py
  __pycache__/
hooks:
  - docs/site/hooks.py
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, examples]

nav:
  - Home: index.md
  - Guide:
      - tutorial.md
      - install.md
      - features.md
      - operators.md
      - pieces.md
      - eigenvalues-and-time.md
      - systems.md
      - problem-files.md
      - saved-fields.md
      - options.md
      - embedding.md
      - low-rank.md
      - method.md
      - performance.md
  - Examples:
      - Gallery: examples/index.md # the hooks list each example after it
  - API:
      - Overview: api.md
      - reference.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
      - CHANGELOG.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from the network
  icon:
    logo: material/cube-outline
  features:
    - navigation.tabs
    - content.code.copy
    - toc.follow
extra:
  generator: false
extra_css:
  - site/style.css

markdown_extensions:
  - md_in_html
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that the pages have in the repository.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_", "^__call__$"]
            members_order: source
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
