"""The errors that vbflex raises on purpose. Each message names its cause and, where it can, the remedy."""


class VbflexError(Exception):
    """Something went wrong that is not a defect of vbflex. Commands exit with status 1."""


class InputError(VbflexError, ValueError):
    """A file, an argument or a setting is wrong. Commands exit with status 2."""


class ServiceError(VbflexError):
    """An outside service did not give a usable answer."""
