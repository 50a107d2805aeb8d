site_name: nirb
site_description: Fine-quality solutions from coarse runs of a PDE solver that cannot be changed
strict: true
use_directory_urls: false
exclude_docs: site/hooks.py
hooks: [docs/site/hooks.py]
watch: [README.md, nirb_core]
extra_css: [site/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Start:
      - getting-started.md
      - own-solver.md
      - From a solver to a decision: notebook.md
  - Connect a solver:
      - freefem.md
      - openfoam.md
      - calculix.md
      - python-solvers.md
      - black-boxes.md
      - solvers.md
  - Train and use:
      - geometry.md
      - Long trainings: scaling.md
      - decisions.md
      - python.md
      - limits.md
  - Look up:
      - study.md
      - commands.md
      - api.md
      - files.md
      - meshes.md
      - tables.md
  - Judge it:
      - method.md
      - benchmarks.md
      - paper.md
  - Extend it:
      - tutorial-method.md
      - plugins.md
      - testing.md
      - architecture.md
      - contributing.md

theme:
  name: material
  font: false # no request to another host
  icon: { logo: material/grid }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - attr_list
  - toc: { permalink: true, toc_depth: 3, slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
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
