"""The one error and the one warning that abcg raises on purpose."""


class AbcgError(Exception):
    """Something the user can put right. The message names the cause and the remedy."""


class AbcgWarning(UserWarning):
    """A run finished, but its answer should not be trusted as it stands."""
