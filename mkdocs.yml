site_name: jaxdelay
site_description: Stochastic delay differential equations on JAX
use_directory_urls: false  # so that the pages open from a folder, with no server
exclude_docs: |
  site/*.py
  __pycache__/
extra_css: [site/style.css]
hooks:
  - docs/site/hooks.py

theme:
  name: material
  font: false  # the site fetches nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    primary: blue grey

validation:
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: [docs/site/fences.py]
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""]}
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Writing a model: [language.md, dimensions.md, events.md, flows.md]
  - Simulating: [python.md, figures.md, schemes.md, sweeps.md, sensitivity.md]
  - Analysis: [analysis.md, bifurcations.md]
  - Data and fits: [data.md, fitting.md, inference.md]
  - The four papers:
      - hiv: papers/hiv.md
      - hiv-delay: papers/hiv-delay.md
      - svir: papers/svir.md
      - sirs: papers/sirs.md
  - Speed: [engines.md, performance.md, accelerators.md]
  - Reference: [reference.md, commands.md, formats.md, architecture.md, changelog.md]
