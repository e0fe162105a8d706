"""What a project has built, and which days it has still to build."""
