"""The one exception that a user's input can cause."""


class InputError(ValueError):
    """Something that the user can mend. The message names the file, the cause and the remedy.

    `cause` is a few words that many such errors share, so that a survey's failures can be grouped.
    """

    def __init__(self, message: str, cause: str = "bad input") -> None:
        super().__init__(message)
        self.cause = cause
