# The manual as a site. From the repository's top folder:
#   mkdocs build -f docs/mkdocs/mkdocs.yml    writes dist/manual
#   mkdocs serve -f docs/mkdocs/mkdocs.yml    serves it, with search
site_name: runrecon
site_description: Salmon run-reconstruction models in JAX
copyright: MIT licence. runrecon is not an ADF&G product.
docs_dir: ..
site_dir: ../../dist/manual
use_directory_urls: false  # So that the pages also open from files.
strict: true
exclude_docs: |
  /mkdocs/*
  !/mkdocs/style.css
  __pycache__/
not_in_nav: |
  /repository/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [repository_links.py]

theme:
  name: material
  font: false  # The site fetches nothing.
  icon:
    logo: material/fish
  palette:
    primary: blue grey
    accent: teal
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.top, search.highlight, toc.follow]
extra:
  generator: false
extra_css: [mkdocs/style.css]

markdown_extensions:
  - tables
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # The anchors that GitHub makes

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../../src]  # The source and its __init__.pyi files are read, and never imported.
          options:
            allow_inspection: false
            extensions: [public_classes.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false, returns_multiple_items: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: README.md
  - Tutorials:
      - From a spreadsheet to a goal: tutorials/escapement-goal.md
      - A year's assessment: tutorials/assessment.md
      - A sensitivity analysis: tutorials/sensitivity.md
      - Porting an ADMB model: tutorials/porting.md
  - How to:
      - Install: how-to/install.md
      - My fit failed: how-to/fit-failed.md
      - Make a report, and compare fits: how-to/reports.md
      - Expand weir and tower counts: how-to/expand-counts.md
      - Sample a posterior: how-to/sampling.md
      - Run many refits: how-to/many-refits.md
      - Call runrecon from R: how-to/r.md
      - Write a template: how-to/write-a-template.md
      - Write a model with loops: how-to/loops.md
      - Add random effects: how-to/random-effects.md
      - Write a likelihood term: how-to/write-a-term.md
      - Rewrite a TMB or RTMB model: how-to/from-tmb.md
  - Models:
      - models/README.md
      - Any river: models/river.md
      - Spawner-recruit: models/spawner-recruit.md
      - Kuskokwim 2023: models/kuskokwim-2023.md
      - Kuskokwim 2014: models/kuskokwim-2014.md
      - Nushagak: models/nushagak.md
      - Sources of the data: repository/data/README.md
  - Reference:
      - Commands: reference/commands.md
      - Settings: reference/settings.md
      - Data files: reference/data-files.md
      - Result files and folders: reference/results.md
      - Search, convergence and SEs: reference/fitting.md
      - Likelihood terms and AIC: reference/terms.md
      - Sensitivity analyses: reference/sensitivity.md
      - Forecast, brood table and sonar: reference/assessment.md
      - Count methods: reference/counts.md
      - ADMB: reference/admb.md
      - Glossary: reference/glossary.md
  - Python API:
      - api/README.md
      - Fits and reports: api/fits.md
      - Templates: api/templates.md
      - Likelihood terms: api/terms.md
      - Loops: api/loops.md
      - runrecon.sensitivity: api/sensitivity.md
      - runrecon.assessment: api/assessment.md
      - runrecon.counts: api/counts.md
      - runrecon.admb: api/admb.md
  - Checks and benchmarks:
      - Against the published tables: checks/verification.md
      - Other checks of accuracy: checks/accuracy.md
      - Performance: checks/performance.md
  - For developers:
      - The code: architecture.md
      - How the engine works: engine.md
      - Editing this manual: manual.md
