"""stc ui"""

from typing import Annotated

import typer

from stc_pipeline.cli.common import ProjectOption


def ui(
    project: ProjectOption = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="Port on 127.0.0.1.")] = 3000,
) -> None:
    """Start Dagster's web UI, daily schedule and sensor."""
    from stc_pipeline.defs.serve import serve
    from stc_pipeline.project import open_project

    serve(open_project(project), port)
