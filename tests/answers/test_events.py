from types import SimpleNamespace

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from stc_pipeline.answers.events import Jams, describe_events


def test_events_that_start_together_at_one_head_keep_their_order():
    events = pl.DataFrame({"event": range(200)})
    cells = events.with_columns(segment=0, interval=5, speed_kmh=5.0, jam_probability=1.0)
    cabs = pl.DataFrame({"vehicle_id": list("abcde"), "time_s": 200.0, "usual_s": 10.0, "left_us": 0})
    jams, graph = Jams(cells, np.array([40.0]), csr_array((1, 1))), SimpleNamespace(length_m=np.array([100.0]))
    assert describe_events(jams, events.join(cabs, how="cross"), graph)["event"].to_list() == list(range(200))
