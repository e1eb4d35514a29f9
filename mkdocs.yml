site_name: mcbo_jax
site_description: Multi-objective optimization without gradients, in JAX
use_directory_urls: false
extra_css: [tables.css]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [tools/site_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            docstring_section_style: list
            members_order: source
            docstring_options: {warn_missing_types: false}
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - pymoo.md
      - optuna.md
  - Tasks:
      - problems.md
      - simulators.md
      - few-evaluations.md
      - ask-and-tell.md
      - long-runs.md
      - scale.md
      - compilation.md
      - gradients.md
      - writing-your-own.md
  - Notebooks:
      - notebooks/first_solve.md
      - notebooks/tuning.md
      - notebooks/design.md
      - notebooks/controller.md
      - notebooks/policy.md
      - notebooks/sweeps.md
      - notebooks/gradients.md
      - notebooks/regret.md
      - notebooks/paper.md
      - notebooks/mean_field.md
  - Background:
      - methods.md
      - paper.md
      - glossary.md
      - references.md
  - Benchmarks:
      - Summary: benchmarks.md
      - speed.md
      - quality.md
  - Reference:
      - api.md
      - reference.md
      - file-format.md
  - For contributors:
      - contributing.md
      - architecture.md
