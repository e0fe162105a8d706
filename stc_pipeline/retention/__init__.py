"""Days that cannot be built again, because their trace files or their records have gone.

docs/retention.md has the rules. The rest of the package imports only these names. Builds ask `Retention`,
and readers of speeds use the functions.
"""

from stc_pipeline.retention.carrying import with_carried
from stc_pipeline.retention.days import Retention
from stc_pipeline.retention.maps import PLACED_ON, is_on_current_map, keep_current_map, require_on_map, stored_grid

__all__ = [
    "PLACED_ON",
    "Retention",
    "is_on_current_map",
    "keep_current_map",
    "require_on_map",
    "stored_grid",
    "with_carried",
]
