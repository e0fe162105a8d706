"""Why a partition was built again, in words that may stay in Dagster's history for good."""

from stc_pipeline.store.partitions import BuildRecord

NOT_BUILT = "not built"
MOST_REASONS = 5
SPECIAL_INPUTS = {
    NOT_BUILT: "it had not been built",
    "code": "its code changed",
    "day is not over": "the day has ended",
    "midnights": "the day's midnights moved",
}


def reasons_for(changes: list[str], former: BuildRecord | None, built: BuildRecord | None) -> list[str]:
    """`changes` are the inputs that differed from those of `former`, which `built` has replaced."""
    reasons = []
    for key in changes:
        if key == "trace files" and former and built:
            reasons += _changed_files(former, built) or ["the trace files changed"]
        elif key.startswith("setting "):
            reasons.append(f"the {key} changed")
        else:
            reasons.append(SPECIAL_INPUTS.get(key) or f"{key.replace('/', ' of ')} changed")
    reasons = list(dict.fromkeys(reasons))
    if len(reasons) > MOST_REASONS:
        return [*reasons[:MOST_REASONS], f"{len(reasons) - MOST_REASONS:,} more changes"]
    return reasons


def _changed_files(former: BuildRecord, built: BuildRecord) -> list[str]:
    """From two records of raw_traces. A file of one vehicle is often named after it, so its name is left out."""
    then, now = former.stats.get("read_with", {}), built.stats["read_with"]
    if settings := [name for name in then if then[name] != now.get(name)]:
        return [f"the setting {name} changed" for name in settings]
    if "sources" not in former.stats:
        return []
    before, after = former.stats["sources"], built.stats["sources"]
    shared = {*former.stats.get("shared_files", ()), *built.stats["shared_files"]}
    reasons = []
    for name in sorted(before.keys() | after.keys()):
        label = name if name in shared else "a file whose name may be personal"
        if name not in before:
            reasons.append(f"{label} was added")
        elif name not in after:
            reasons.append(f"{label} was removed")
        elif before[name] != after[name]:
            reasons.append(f"{label} changed")
    return reasons
