"""Road speeds from GPS traces."""

from stc_pipeline.compat.moves import keep_old_paths

keep_old_paths()
