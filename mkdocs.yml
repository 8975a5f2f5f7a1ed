site_name: jpalt
site_description: A JAX engine for accelerated life tests
strict: true
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/site_links.py

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [navigation.tabs, navigation.footer, content.code.copy, toc.follow]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # reads the source, and so never waits for JAX
            extensions: [docs/site_docstrings.py]
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            line_length: 80
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
            # Members that jpalt's own packages call on each other. Every other member of an exported class is
            # public, and tests/test_public_names.py holds its docstring to the form.
            filters:
              - "!^_"
              - "!^(tree_flatten|tree_unflatten|describe|columns|counts_as_dict|for_samples|fits_rows)$"
              - "!^(check|checked|check_names|check_stress|check_times|cause_index|components|parts|neutral)$"
              - "!^(is_positive|unit|scales|age|inner_time|multiplier|records|traits|starting_values|is_distribution|is_always_distribution)$"
              - "!^(for_test|features|levels_of|log_factor|name)$"
              - "!^(unsuitable|refusal|explain|design|scores|objective_for|with_covariance|check_objective|identity|rows_of|fit_samples)$"
              - "!^(map|as_plain_values|laws|anchors|at|offset|mean_factor|spans|use_level|use_by_stress|with_changes|lifetime_values|cause_log_hazards|exposure|history|in_force|with_steps|arguments|deadlines|options)$"
              - "!^(unbounded|bounded|excess|needs_positive|integral|grows_exponentially|formula|minimiser|risk|log_prob)$"

nav:
  - Home: index.md
  - Tutorials:
      - An engineer's test: analysing.md
      - A statistician's paper: paper.md
      - Your own method in a study: own-methods.md
      - A JAX user's program: program.md
  - Guides:
      - stress.md
      - schemes.md
      - lifetimes.md
      - intervals.md
      - estimators.md
      - reports.md
      - planning.md
      - bayes.md
      - studies.md
      - tables.md
      - backend.md
      - gpu.md
  - Reference:
      - Names and commands: reference.md
      - input-formats.md
      - study-reference.md
      - limits.md
      - platforms.md
      - performance.md
      - API:
          - api/models.md
          - api/lifetimes.md
          - api/data.md
          - api/fitting.md
          - api/planning.md
          - api/bayes.md
          - api/studies.md
          - api/reports.md
          - api/core.md
          - api/results.md
  - Internals:
      - methods.md
      - planning-methods.md
      - bayes-methods.md
      - study-folder.md
      - architecture.md
      - extending.md
  - Experiments:
      - Overview: experiments/README.md
      - experiments/shafay2022/README.md
      - experiments/prakash2018_gompertz/README.md
      - experiments/prakash2018_gied/README.md
      - experiments/prakash2022/README.md
      - experiments/prakash2021/README.md
      - experiments/prakash2021_grid/README.md
