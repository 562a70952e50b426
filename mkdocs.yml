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
  - docs/guide.md
  - Using it:
      - docs/attach.md
      - docs/layers.md
      - docs/inputs.md
      - docs/running.md
      - docs/heads.md
      - docs/evaluation.md
      - docs/review.md
      - docs/troubleshooting.md
      - docs/learning.md
      - docs/adapting.md
      - docs/discovering.md
      - docs/deploying.md
      - docs/cli.md
      - docs/lightning.md
      - docs/integrations.md
      - docs/upgrading.md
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
