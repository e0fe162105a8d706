"""The order in which steps can run."""

from stc_pipeline.engine.pipeline import Pipeline, Step


def reads_days(pipeline: Pipeline, step: Step) -> bool:
    return step.is_daily or any(reads_days(pipeline, pipeline.step_of[need.table]) for need in step.needs)


def reads_live(pipeline: Pipeline, step: Step) -> bool:
    return step.is_live or any(reads_live(pipeline, pipeline.step_of[need.table]) for need in step.needs)


def daily_stages(pipeline: Pipeline) -> list[list[Step]]:
    """The daily steps in groups that read other days only from earlier groups.

    Within a group all days can run at once, and none misses history that another is still building.
    """
    stage_of: dict[str, int] = {}
    stages: dict[int, list[Step]] = {}
    for step in pipeline.steps:
        if step.is_daily:
            after = [stage_of[need.table] + bool(need.days_before) for need in step.needs if need.table in stage_of]
            stage = max(after, default=0)
            stage_of.update({table.name: stage for table in step.outputs})
            stages.setdefault(stage, []).append(step)
    return [stages[stage] for stage in sorted(stages)]
