"""Failures that a user can mend. The CLI prints them without a traceback."""


class StcError(Exception):
    """A problem whose message names the place, the cause and the fix."""


class InputError(StcError):
    """An input file that cannot be used as it is."""

    def __init__(self, file: object, cause: str, fix: str) -> None:
        super().__init__(file, cause, fix)
        self.file, self.cause, self.fix = str(file), cause, fix

    def __str__(self) -> str:
        return f"{self.file}: {self.cause.rstrip('.')}. {self.fix.rstrip('.')}."


class NotTraces(InputError):
    """A file of another kind that is often kept with traces. It is passed over."""
