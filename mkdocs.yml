site_name: tvopt
site_description: Trends, baselines, variances and regimes, written once in cvxpy
use_directory_urls: false  # So that site/index.html can be read without a server.
strict: true
hooks: [docs/hooks.py]
watch: [README.md, notebooks, tvopt]
exclude_docs: |
  *.py
  __pycache__/

validation:
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, toc.integrate]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Start:
      - Home: index.md
      - Which model?: which-model.md
      - Tutorial: tutorial.md
  - Models:
      - Trend: models/trend.md
      - Quantile trend: models/quantile_trend.md
      - Volatility: models/volatility.md
      - Sparse autoregression: models/sparse_ar.md
      - Time-varying regression: models/varying_regression.md
      - Graph regression: models/graph_regression.md
  - Guides:
      - api.md
      - choosing.md
      - builders.md
      - command-line.md
      - files.md
      - scaling-out.md
  - Notebooks:
      - Sensor baselines: notebooks/quantile_trend.md
      - Changing variance: notebooks/volatility.md
      - The lags that matter: notebooks/sparse_ar.md
      - Regimes and forecasts: notebooks/varying_regression.md
      - Places on a graph: notebooks/graph_regression.md
      - A penalty of your own: notebooks/prototype_a_penalty.md
  - Reference:
      - reference/tvopt.md
      - reference/trend.md
      - reference/quantile_trend.md
      - reference/volatility.md
      - reference/sparse_ar.md
      - reference/varying_regression.md
      - reference/graph_regression.md
      - reference/estimators.md
  - How it works:
      - fast-path.md
      - architecture.md
      - admm.md
  - Measurements:
      - benchmarks.md
      - Quality of the defaults: measurements/quality.md
      - Trend: measurements/trend.md
      - Quantile trend: measurements/quantile_trend.md
      - Volatility: measurements/volatility.md
      - Sparse autoregression: measurements/sparse_ar.md
      - Time-varying regression: measurements/varying_regression.md
      - Graph regression: measurements/graph_regression.md
      - Splitting: measurements/splitting.md
