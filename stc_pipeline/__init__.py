"""Road speeds from GPS traces."""

from stc_pipeline.moves import keep_old_paths

keep_old_paths()
