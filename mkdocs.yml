site_name: battery-sim
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another host
extra_css: [site.css]
use_directory_urls: false
hooks: [docs/site_pages.py]
exclude_docs: |
  site_pages.py
  __pycache__/
validation:
  anchors: warn
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Which tests to run: lab-tests.md
  - Fit a cell: [reading.md, fitting.md, doubt.md, fitting-physics.md]
  - Generate datasets: [simulating.md, loads.md, physics.md, ageing.md, generating.md]
  - Estimate SOC: [build.md, gauge.md, estimators.md, baselines.md, benchmarking.md, export.md]
  - Evidence: [results.md, comparing.md, pretraining.md, studies.md]
  - Reference: [reference.md, commands.md, formats.md, glossary.md, architecture.md]
