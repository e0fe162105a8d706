"""The memory of a day of 2.7 million records, 1 to 10 minutes apart, on 50,000 segments. Run it in a git checkout."""

import argparse
import tempfile
from pathlib import Path
from shutil import copytree

from benchmarks.release import HERE, RELEASE, checked_out, stc_of
from benchmarks.usage import print_table, script

SIDE, RECORDS = 113, 2_700_000
# The least that both releases understand.
SETTINGS = 'timezone = "UTC"\ninterval_s = 300\n[network]\npath = "grid.geojson"\n[traces]\npaths = ["traces.csv"]\n'


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        script("inputs", inputs := Path(scratch, "inputs"), "--grid", SIDE, RECORDS, "--sparse")
        (inputs / "stc.toml").write_text(SETTINGS)
        rows = []
        for name, source in {"today": HERE, RELEASE: checked_out(RELEASE, Path(scratch, "earlier"))}.items():
            root = copytree(inputs, Path(scratch, name), ignore=lambda *_: ["data"])
            usage, tables = stc_of(source, "run", "--project", root), root.glob("data/*/day=*/*")
            rows.append({"": name, **usage.columns(), "tables MB": sum(file.stat().st_size for file in tables) / 1e6})
    print_table(rows)


if __name__ == "__main__":
    main()
