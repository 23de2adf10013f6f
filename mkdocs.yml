site_name: prftps
site_description: Secure aggregation and distributed optimisation, with no central server
use_directory_urls: false  # so that the site also opens from a folder

theme:
  name: material
  font: false  # which would come from another host
  icon: {logo: material/graph-outline}
  features: [navigation.sections, navigation.footer, content.code.copy]
extra: {generator: false}
extra_css: [style.css]

exclude_docs: hooks.py
not_in_nav: source/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [agent, lab]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_attribute_values: false
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list

markdown_extensions:
  - mkdocs-click
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Researchers:
      - start-library.md
      - walkthrough.md
      - custom.md
      - algorithms.md
      - testbeds.md
      - examples.md
      - paper.md
      - protocol.md
      - performance.md
  - Study leads:
      - start-study.md
      - studies.md
      - rows.md
      - models.md
      - survival.md
      - checks.md
      - guard.md
      - differential-privacy.md
  - Sites and data protection:
      - start-site.md
      - privacy.md
      - site.md
      - files.md
      - private-reading.md
  - Operators:
      - start-operator.md
      - lan.md
      - graph.md
      - tunnel.md
      - docker.md
      - operating.md
      - faults.md
      - upgrading.md
  - Reference:
      - api.md
      - commands.md
      - reference.md
      - glossary.md
      - formats.md
      - architecture.md
