import pytest

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import dates


@pytest.mark.parametrize(
    ("text", "order", "day"),
    [
        ("2027-02-01", "month-first", "2027-02-01"),
        (" 2027/2/1 00:00:00", "", "2027-02-01"),
        ("31.10.2027", "", "2027-10-31"),
        ("10/31/2027", "", "2027-10-31"),
        ("02/02/2027", "", "2027-02-02"),
        ("1st Feb 2027", "month-first", "2027-02-01"),
        ("February 1, 2027", "", "2027-02-01"),
        ("01/02/2027", "day-first", "2027-02-01"),
        ("01/02/27", "month-first", "2027-01-02"),
    ],
)
def test_a_date_is_read(text, order, day):
    assert dates.read(text, order).isoformat() == day


@pytest.mark.parametrize(
    ("text", "order", "said"),
    [
        ("01/02/2027", "", "may be 2 January or 1 February"),
        ("31/10/27", "", "short year"),
        ("10/31/2027", "day-first", "not a date with the day first"),
        *((text, "", "not a date") for text in ("46418", "2027-02-30", "2027-10", "2027-10-31 12:00", "1999-01-01")),
    ],
)
def test_a_date_in_doubt_is_refused(text, order, said):
    with pytest.raises(Invalid, match=said):
        dates.read(text, order)
