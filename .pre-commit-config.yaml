# The hooks use the tools in the active environment, so they match .ci/run.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^depletion_formula/.*\.py$
        pass_filenames: false
      - id: import-contracts
        name: import contracts
        entry: lint-imports --no-logo
        language: system
        files: ^depletion_formula/.*\.py$
        pass_filenames: false
