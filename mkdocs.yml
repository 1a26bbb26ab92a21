site_name: vbflex
use_directory_urls: false  # so that the site also opens from a folder

theme:
  name: readthedocs  # it brings its own fonts and scripts
  highlightjs: false  # which would come from the web
extra_css: [site.css]
hooks: [.ci/site_hooks.py]

markdown_extensions:
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Glossary: glossary.md
  - Tutorials:
      - tutorials/size-a-fleet.md
      - tutorials/first-bid.md
      - tutorials/run-a-desk.md
  - The fleet:
      - files.md
      - models.md
      - calibration.md
  - The markets:
      - markets.md
      - programme.md
      - documents.md
  - Running it:
      - console.md
      - operations.md
      - live.md
      - devices.md
  - Method and evidence:
      - method.md
      - evidence.md
      - paper.md
      - performance.md
  - Reference:
      - reference.md
      - configuration.md
      - api.md
      - development.md
