# For `dagster dev -w workspace.yaml` in the checkout. The project is STC_PROJECT, which `make demo` sets in .env.
load_from:
  - python_module:
      module_name: stc_pipeline.defs.definitions
      location_name: stc_pipeline
