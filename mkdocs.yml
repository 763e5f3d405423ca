site_name: kantorovich
theme: readthedocs
nav:
  - Start: index.md
  - Options and results: options.md
  - A lesson in descent: lesson.md
  - Coming from another solver: migrating.md
  - Accuracy: accuracy.md
  - Solving many times: loops.md
  - The Cholesky factor: factor.md
  - Constraints and saddle points: constraints.md
  - The lowest eigenpairs: eigenpairs.md
  - Preconditioners: preconditioners.md
  - Methods: methods.md
  - Inputs and limits: inputs.md
  - From a message to its cure: messages.md
  - Stacks, gradients and other libraries: programs.md
  - Files: files.md
  - The command line: command-line.md
  - MPI: distributed.md
  - Performance: performance.md
  - Glossary and references: glossary.md
  - API reference: api.md
  - The Rust crate: crate.md
  - Architecture: architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warnings: false }
            allow_inspection: false
            heading_level: 3
            show_source: false
            show_root_toc_entry: false
