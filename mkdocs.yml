site_name: dbs
site_description: Distributed band selection for hyperspectral scenes
strict: true
use_directory_urls: false
hooks: [docs/hooks/command_line.py, docs/hooks/notebooks.py, docs/hooks/repository_links.py]
exclude_docs: |
  hooks/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would be fetched from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # read the source, and never import it
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:  # a hook adds the notebooks
  - index.md
  - recipes.md
  - choosing.md
  - bad-bands.md
  - files.md
  - clusters.md
  - method.md
  - measurements.md
  - architecture.md
  - reference.md
