site_name: torchfrechet
site_description: Align curves in time and average them, in PyTorch
use_directory_urls: false  # so that the built pages open straight from the disk
exclude_docs: |
  _site.py
  __pycache__/
hooks: [docs/_site.py]
watch: [README.md, torchfrechet]

nav:  # the hooks add the API reference
  - Home: index.md
  - Which function?: choosing.md
  - Tutorials:
      - tutorials/averaging.md
      - tutorials/network.md
      - tutorials/ecg.md
  - Curves:
      - interface.md
      - analysis.md
      - matches.md
      - streams.md
      - layer.md
  - ECG:
      - ecg.md
      - intervals.md
      - labels.md
      - input.md
      - output.md
      - corrections.md
      - datasets.md
  - Evidence:
      - method.md
      - accuracy.md
      - performance.md
      - experiments.md
  - Project:
      - upgrading.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is fetched from the network
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/_site.py:Docstrings"]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
