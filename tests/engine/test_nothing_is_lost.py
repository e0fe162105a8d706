"""Whatever happens to the files, the settings and the map, every accepted record is stored exactly once."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from tests.archives import Archive
from tests.projects import build, stale

pytestmark = pytest.mark.slow


class Events(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = TemporaryDirectory()
        self.archive = Archive(Path(self.folder.name))
        self.run()

    @rule(event=st.sampled_from(Archive.EVENTS), number=st.integers(0, 11), then_run=st.booleans())
    def happen(self, event, number, then_run):
        getattr(self.archive, event)(number)
        if then_run:
            self.run()

    def run(self):
        build(self.archive.root, models=False)
        self.archive.check(is_up_to_date=True)
        assert stale(self.archive.root) == set()

    @invariant()
    def nothing_is_lost(self):
        self.archive.check()

    def teardown(self):
        self.folder.cleanup()


TestEvents = Events.TestCase
# Shrinking would take minutes. The failing steps are printed as they ran.
TestEvents.settings = settings(max_examples=5, stateful_step_count=20, phases=[Phase.generate])
