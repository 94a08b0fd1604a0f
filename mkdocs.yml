site_name: torch-ldcrf
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]
theme:
  name: material
  font: false # so that a page asks no other server for anything
  features: [navigation.sections, content.code.copy]
plugins: [search]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - README.md
  - Learn:
      - tutorial.md
      - heartbeats.md
      - training-script.md
      - model.md
  - Guides:
      - formats.md
      - raw-text.md
      - improving.md
      - fewer-errors.md
      - recordings.md
      - label-files.md
      - configs.md
      - training.md
      - scores.md
      - python.md
      - decoders.md
      - neural-head.md
      - encoders.md
      - cuda.md
      - deploying.md
      - migrating.md
  - Reference:
      - reference/commands.md
      - reference/keys.md
      - reference/api.md
      - reference/drop-ins.md
      - architecture.md
      - internals.md
  - Results:
      - results.md
      - results/accuracy.md
      - results/improving.md
      - results/recordings.md
      - results/papers.md
      - results/speed.md
      - results/drop-ins.md
      - results/scale.md
