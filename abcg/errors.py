"""The one error and the one warning that abcg raises on purpose."""


class AbcgError(Exception):
    """Something the user can put right. The message names the cause and the remedy."""


class AbcgWarning(UserWarning):
    """A run finished, but its answer should not be trusted as it stands."""


class Untraceable(AbcgError):
    """A function's density cannot be read from it. The text is one sentence that says why."""


class Unsuitable(AbcgError):
    """No likelihood can serve this model. Where one was only the default, table steps do."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        self.cause = cause
        use = "step='regression'" if not remedy else f"step='regression', or {remedy}"
        super().__init__(f"no likelihood can serve this model: {cause}. Use {use}")

    def __reduce__(self) -> tuple[type[AbcgError], tuple[str]]:
        return AbcgError, (str(self),)
