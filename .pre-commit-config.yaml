# The ruff of the "dev" extra, so that a commit and CI cannot disagree.
repos:
  - repo: local
    hooks:
      - { id: ruff-check, name: ruff check, entry: ruff check --force-exclude, language: system, types: [python] }
      - { id: ruff-format, name: ruff format, entry: ruff format --force-exclude, language: system, types: [python] }
