site_name: geospec
site_description: Spatial econometrics and local regression for analysts with a shapefile
strict: true
exclude_docs: tools/
not_in_nav: |
  /examples/
  /data/published/
  /LICENSE.md
  /CITATION.cff.md
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/map-outline
  palette:
    primary: blue grey
    accent: blue
  features: [navigation.tabs, navigation.footer, toc.integrate, content.code.copy, search.highlight]
extra_css: [assets/manual.css]
extra:
  generator: false

hooks: [docs/tools/hooks.py]
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [docs/tools/docstrings.py]
            heading_level: 1
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            show_attribute_values: false
            separate_signature: true
markdown_extensions:
  - admonition
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

nav:
  - Home: README.md
  - Tutorial: tutorial.md
  - Gallery:
      - gallery/chicago.md
      - gallery/rooms.md
      - gallery/clusters.md
      - gallery/deaths.md
      - gallery/scripts.md
  - How to:
      - inputs.md
      - formulas.md
      - weights.md
      - comparison.md
      - svc.md
      - models.md
      - smoothers.md
      - effects.md
      - families.md
      - groups.md
      - panels.md
      - instruments.md
      - standard-errors.md
      - diagnostics.md
      - searches.md
      - simulation.md
      - maps.md
      - migrating.md
  - Explanation:
      - choosing.md
      - scores.md
      - windows.md
      - latent.md
      - local-families.md
      - methods.md
      - validation.md
      - reproduction.md
  - Reference:
      - options.md
      - gmm.md
      - mcar.md
      - limits.md
      - performance.md
      - bibliography.md
      - data/README.md
  - API:
      - reference.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - architecture.md
