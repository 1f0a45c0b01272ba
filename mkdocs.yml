site_name: jaxnc
site_description: Normalising constants in JAX, with honest error bars
strict: true
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    primary: blue grey
    accent: deep orange
extra_css: [style.css]
hooks: [docs/typeset.py]
markdown_extensions:
  - tables
  - def_list
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            show_if_no_docstring: false
            show_submodules: false
            show_bases: false
            separate_signature: true
            line_length: 80
            heading_level: 2
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
nav:
  - Home: index.md
  - Getting started:
      - start/install.md
      - start/first-bayes-factor.md
  - Recipes:
      - guides/t-test.md
      - guides/anova.md
      - guides/random-slope.md
      - guides/meta-analysis.md
      - guides/many-subjects.md
      - guides/herds.md
      - guides/design-study.md
      - guides/calibration.md
      - guides/stan.md
  - How-to guides:
      - choosing.md
      - guides/mixture.md
      - guides/mixed-model.md
      - guides/simulator.md
      - guides/stored-chains.md
      - guides/pymc.md
      - guides/priors.md
      - guides/jax.md
      - guides/studies.md
      - guides/tables.md
      - guides/kernels.md
      - guides/from-r.md
  - Explanations:
      - methods/bridge.md
      - methods/auto.md
      - methods/annealing.md
      - methods/plans.md
      - methods/audit.md
      - methods/importance.md
      - methods/latents.md
      - methods/tempering.md
      - methods/saris.md
      - methods/multicanonical.md
      - methods/tilting.md
  - Reference:
      - reference/inputs.md
      - reference/models.md
      - status.md
      - reference/diagnostics.md
      - reference/command.md
      - reference/plots.md
      - API:
          - reference/api/functions.md
          - reference/api/methods.md
          - reference/api/results.md
          - reference/api/parts.md
          - reference/api/studies.md
      - reference/glossary.md
      - reference/bibliography.md
  - Measurements:
      - accuracy.md
      - limits.md
      - performance.md
      - papers.md
  - For developers:
      - architecture.md
