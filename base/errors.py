"""The few exception types. Each says who erred; the message names the cause and, where it can, the next step."""


class SmgwkitError(Exception):
    """Base of every error that smgwkit raises on purpose."""


class InputError(SmgwkitError):
    """A file, option or value of the user's cannot be used. Trying again will not help."""


class WrongValueError(InputError):
    """A file was understood, and a value in it is wrong. For a command that examines that file, this is a verdict."""


class RefusedError(SmgwkitError):
    """Something was examined and found at fault: a certificate, a profile set, a request."""


class ProtocolError(SmgwkitError):
    """A peer sent bytes that break the protocol."""


class LinkError(SmgwkitError):
    """A connection could not be made, or broke. Trying again may help."""


class StorageError(SmgwkitError):
    """Our own files could not be read or written, for instance on a full disk."""
