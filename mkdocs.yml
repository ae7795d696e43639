site_name: lti
site_description: Limited-angle tomography
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the network.
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - gallery.md
  - What you hold:
      - files.md
      - instruments.md
      - cone-beam.md
      - laminography.md
      - tomosynthesis.md
      - tilt-series.md
      - phase-contrast.md
      - time-series.md
      - inspection.md
      - volumes.md
      - gpu.md
  - The result:
      - methods.md
      - calibration.md
      - trust.md
      - learning.md
      - microlocal.md
  - Your own network or method:
      - training.md
      - operators.md
      - extending.md
      - ablations.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks-simulated.md
      - benchmarks-real.md
      - benchmarks-speed.md
      - benchmarks-papers.md
  - Reference:
      - conventions.md
      - architecture.md
      - reference.md
      - api.md
      - bibliography.md
