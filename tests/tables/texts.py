"""Reading a table that is written out in a test."""

import io

import pytest

import apis_torch as apis

quiet = pytest.mark.filterwarnings("error::UserWarning")


def read(text, reader=apis.read_observations, *, warns=None, **options):
    """`warns` must match a warning. Under `quiet`, any other warning fails the test."""
    source = io.StringIO(text) if isinstance(text, str) else text
    source = io.BytesIO(source) if isinstance(source, bytes) else source
    if warns is None:
        return reader(source, **options)
    with pytest.warns(UserWarning, match=warns):
        return reader(source, **options)


def column(data, channel=0):
    """With None for a missing value, so that lists can be compared."""
    return [None if value != value else value for value in data.values[:, channel].tolist()]


def days(data):
    return [str(date.date()) for date in data.calendar.to_dates(data.times)]
