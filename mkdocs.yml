site_name: ncs-gym
site_description: Gymnasium environments for control over a network that delays and loses packets
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, baselines, examples, ncs_gym]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # they would come from the internet
  features: [content.code.copy, navigation.footer, navigation.top, search.highlight]
extra_css: [site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_"]
            inherited_members: [save, load, to_csv]
            merge_init_into_class: false
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}  # site.css picks blocks by language
  - pymdownx.superfences

nav:
  - Getting started:
      - Overview: index.md
      - loop.md
  - Tutorials:
      - tutorials/train.md
      - tutorials/delay.md
      - tutorials/ping-log.md
  - Guides:
      - environments.md
      - own-plant.md
      - setpoints.md
      - networks.md
      - randomising.md
      - links.md
      - any-env.md
      - chunks.md
      - controllers.md
      - evaluation.md
      - analysis.md
      - packet-ppo.md
      - training.md
      - tools.md
      - speed.md
      - Example programs: examples.md
      - Results:
          - baselines/README.md
          - baselines/DELAYS.md
          - baselines/EXACT.md
          - baselines/PAPER.md
          - baselines/PACKET_PPO.md
          - baselines/ABLATIONS.md
          - baselines/SPEED.md
      - contributing.md
  - Leaderboard: baselines/LEADERBOARD.md
  - Theory:
      - theory/costs.md
      - theory/controllers.md
      - paper.md
  - Reference:
      - Overview: reference.md
      - reference/calls.md
      - reference/envs.md
      - reference/wrappers.md
      - reference/sb3.md
      - reference/results.md
      - reference/types.md
      - reference/theory.md
      - reference/plots.md
      - reference/commands.md
  - glossary.md
