site_name: lrtorch
use_directory_urls: false
exclude_docs: site/*.py
hooks: [docs/site/pages.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            filters: ["!^_", "^__call__$"]
            members_order: source
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
nav:
  - Start: index.md
  - Decompose: [methods.md, tables.md, tensors.md]
  - Tasks: [photographs.md, regions.md, infrared.md, clips.md]
  - Uses: [datasets.md, training.md, sweeps.md, deployment.md, heads.md]
  - Results:
      - results.md
      - results/objects.md
      - results/regions.md
      - results/infrared.md
      - results/clips.md
      - results/tables.md
      - results/papers.md
      - results/speed.md
  - Reference: [command-line.md, python.md, models.md, papers.md, API reference: api.md, changes.md]
  - Development: [architecture.md, contributing.md]
