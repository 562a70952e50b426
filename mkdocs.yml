site_name: evt_torch
site_description: Out-of-distribution (OOD) detection and open-set recognition for PyTorch

docs_dir: build/pages  # `make docs` copies them there
site_dir: build/site
use_directory_urls: false  # so that the site opens from disk

strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            group_by_category: false
            line_length: 80
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - README.md
  - Getting started:
      - docs/guide.md
      - docs/attach.md
      - docs/lightning.md
      - docs/heads.md
      - docs/cli.md
  - Measuring and improving:
      - docs/evaluation.md
      - docs/troubleshooting.md
      - docs/layers.md
      - docs/adapting.md
      - docs/review.md
  - Running in production:
      - docs/deploying.md
      - docs/running.md
      - docs/learning.md
      - docs/discovering.md
      - docs/upgrading.md
  - Inputs and integrations:
      - docs/inputs.md
      - docs/integrations.md
  - API reference:
      - docs/reference/classifier.md
      - docs/reference/heads.md
      - docs/reference/results.md
      - docs/reference/data.md
      - docs/reference/metrics.md
      - docs/reference/integrations.md
  - How it works:
      - docs/methods.md
      - docs/search.md
      - docs/results.md
      - docs/speed.md
      - docs/paper.md
  - Contributing:
      - docs/development.md
      - scripts/README.md
