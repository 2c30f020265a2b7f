site_name: jssm
site_description: A differentiable Kalman engine on JAX, for many time series at once.
site_dir: build/site
use_directory_urls: false  # so that the site also opens as files
exclude_docs: "*.py*"
extra_css: [wide.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    primary: blue grey

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight: { pygments_lang_class: true }  # for the style of outputs
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - install.md
  - Tutorials:
      - tutorials/catalogue.md
      - tutorials/planner.md
      - tutorials/training.md
      - tutorials/tuning.md
      - tutorials/trials.md
      - tutorials/tracking.md
  - Forecasting:
      - fitting.md
      - forecasts.md
      - updating.md
      - automatic.md
      - auto-rules.md
      - backtests.md
      - plots.md
  - Decisions:
      - totals.md
      - explanations.md
      - monitoring.md
      - impact.md
  - Models:
      - models.md
      - regression.md
      - families.md
      - multivariate.md
      - nowcasting.md
      - switching.md
      - continuous.md
      - custom.md
  - Inference:
      - analysis.md
      - estimation.md
  - Your data:
      - tables.md
      - times.md
      - command.md
      - files.md
  - In JAX:
      - kernels.md
      - nonlinear.md
      - pipelines.md
  - At work:
      - scaling.md
      - gpu.md
      - ecosystem.md
      - moving.md
      - performance.md
  - Reference:
      - options.md
      - troubleshooting.md
      - format.md
      - reference/fitting.md
      - reference/results.md
      - reference/models.md
      - reference/kernels.md
      - reference/estimators.md
      - reference/plot.md
  - Project:
      - changelog.md
      - contributing.md
      - architecture.md
