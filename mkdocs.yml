site_name: nirb
site_description: Fine-quality solutions from coarse runs of a PDE solver that cannot be changed
strict: true
use_directory_urls: false
exclude_docs: |
  site/*.py
  __pycache__
hooks: [docs/site/hooks.py]
watch: [README.md, nirb_core]
extra_css: [site/style.css]
extra: { polyfills: [site/search.iframe-worker.js] }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Start:
      - getting-started.md
      - From a deck to an optimum: tutorial-engineer.md
      - From a script to a comparison: compare.md
      - tutorial-method.md
      - From a solver to a decision: notebook.md
  - Connect a solver:
      - own-solver.md
      - freefem.md
      - openfoam.md
      - calculix.md
      - python-solvers.md
      - black-boxes.md
  - Train and use:
      - outputs.md
      - physics.md
      - geometry.md
      - loads.md
      - scaling.md
      - decisions.md
      - pages.md
      - python.md
      - plugins.md
  - The method:
      - method.md
      - limits.md
      - benchmarks.md
      - paper.md
  - Reference:
      - study.md
      - commands.md
      - api.md
      - files.md
      - meshes.md
      - tables.md
      - solvers.md
      - testing.md
  - The project:
      - upgrading.md
      - architecture.md
      - contributing.md

theme:
  name: material
  font: false # no request to another host
  icon: { logo: material/grid }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light mode }

markdown_extensions:
  - attr_list
  - toc: { permalink: true, toc_depth: 3, slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            show_labels: false
            inherited_members: true
            filters: ["!^_", "^__call__$"]
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: { warnings: false } # attrs makes the signatures
