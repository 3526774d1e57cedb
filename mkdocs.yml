site_name: calib
theme:
  name: readthedocs
  # The highlighter would be loaded from another machine.
  highlightjs: false
exclude_docs: |
  griffe_settings.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/griffe_settings.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            show_if_no_docstring: true
            members_order: source
            inherited_members: true
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            docstring_section_style: list
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - Guides:
      - guides/slow.md
      - guides/stochastic.md
      - guides/many-parameters.md
      - guides/r-or-elsewhere.md
      - guides/checking.md
      - guides/cluster.md
  - Reference:
      - reference/config.md
      - reference/api.md
      - reference/models.md
      - reference/priors.md
      - reference/targets.md
      - reference/likelihood.md
      - reference/results.md
      - reference/predictions.md
      - reference/reuse.md
      - reference/tables.md
      - reference/limits.md
      - reference/protocol.md
      - reference/architecture.md
  - Methods:
      - methods/bayes.md
      - methods/emulators.md
      - methods/neural.md
      - methods/abc.md
      - methods/imabc.md
      - methods/optimisers.md
      - methods/curves.md
      - methods/intercepts.md
      - methods/diagnostics.md
  - Shipped studies:
      - studies/cervical.md
      - studies/dementia.md
      - studies/flu.md
      - studies/demography.md
      - studies/risk.md
  - More:
      - coming-from.md
      - glossary.md
      - benchmarks.md
extra_css: [tables.css]
