"""Numbers in what others send. Text such as "4200" will do, but `false` is not 0."""

from pydantic import BeforeValidator


def _not_boolean(value: object) -> object:
    if value is True or value is False:
        raise ValueError(f"{str(value).lower()} is not a number")
    return value


# It goes after a field's bounds, which otherwise leave the JSON Schema and are checked in Python.
NOT_BOOLEAN = BeforeValidator(_not_boolean)
