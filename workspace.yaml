# For `dagster dev -w workspace.yaml` in the checkout. `make demo` points .env at the demo; other projects use `stc ui`.
load_from:
  - python_module:
      module_name: stc_pipeline.defs.definitions
      location_name: stc_pipeline
