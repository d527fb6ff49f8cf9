import re
from datetime import UTC, datetime, timedelta
from unittest import mock
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from online_rwls.feeds.request import FeedError
from online_rwls.feeds.text import time_columns
from online_rwls.feeds.text.times import Times
from tests.feeds.reading import read

MOMENT = datetime(2024, 3, 25, 18, 5, tzinfo=UTC).timestamp()


def times(*cells, **how):
    return read("t;y\n" + "".join(f"{cell};1\n" for cell in cells), ("y",), time=("t",), **how)


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-03-25T18:05:00", "2024-03-25 18:05", "2024-03-25T18:05:00.000000000Z"),
        *("2024-03-25T20:05:00+02:00", "2024-03-25 13:05:00 -0500", "2024-03-25 18:05:00 UTC"),
        *("2024/03/25 18:05", "25/03/2024 18.05.00", "3/25/24 6:05 PM", "25.03.2024, 18:05:00,0"),
        *("25 Mar 2024 18:05", "March 25, 2024 6:05 pm", "25-Mar-24 18:05"),
        *("Mon Mar 25 2024 19:05:00 GMT+0100", "Mon, 25 Mar 2024 18:05:00 GMT"),
        *("20240325T180500Z", "20240325180500", "202403251805"),
        *("1711389900", "1711389900.0", "1711389900000", "1711389900000000000"),
    ],
)
def test_the_usual_spellings(cell):
    assert times(cell).seconds == [MOMENT]


@pytest.mark.parametrize(
    ("cell", "form"),
    [("45376.75347222222", "days"), ("2024 085 1805", "%Y %j %H%M"), ("24/03/25 18:05", "ymd")],
)
def test_a_stated_format(cell, form):
    assert times(cell, time_format=form).seconds == pytest.approx([MOMENT], abs=1e-3)


def test_midnight_and_noon():
    found = times("3/25/24 12:00 AM", "3/25/24 12:00 PM", "3/25/24 24:00")
    assert [row[1][8:13] for row in found.rows] == ["25T00", "25T12", "26T00"]


@pytest.mark.parametrize(
    "cell",
    ["18:05", "March 2024", "25 Mar", "2024-02-30", "25 Mar 2024 18:05 IST", "soon", "2024-03"],
)
def test_part_of_a_time_is_a_bad_row(cell):
    assert list(times("2024-03-25", cell).bad) == [3]


@pytest.mark.parametrize("later", ["2024-03-25T18:05Z", "1711389900"])
def test_kinds_of_time_do_not_mix(later):
    assert "the column began with a time without a zone" in times("2024-03-25", later).bad[3]


@pytest.mark.parametrize("how", [{}, {"chunk": 7}, {"pipe": True}])
def test_a_later_row_settles_day_or_month_first(how):
    assert times("01/02/2024", "13/02/2024", **how).rows[0][1] == "2024-02-01T00:00:00"
    assert times("01/02/2024", "01/13/2024", **how).rows[0][1] == "2024-01-02T00:00:00"


def test_an_ambiguous_date_names_the_flag():
    with pytest.raises(FeedError, match=r"line 2.*--time-format dmy for 01 February 2024 or"):
        times("01/02/2024", "01/03/2024")


def test_a_date_in_the_other_order_is_a_bad_row():
    assert "form dmy" in times("13/02/2024", "02/13/2024").bad[3]


def test_a_guessed_unit_is_announced():
    assert "--time-format" in times("12.5").notes[0]
    with pytest.raises(FeedError, match="--time-format days"):
        times("45376.5")


@given(
    st.datetimes(datetime(1970, 1, 1), datetime(2068, 1, 1)),
    st.sampled_from(
        [
            ("%Y-%m-%d %H:%M:%S.%f", None),
            ("%d/%m/%Y %H:%M:%S.%f", "dmy"),
            ("%m/%d/%y %I:%M:%S.%f %p", "mdy"),
            ("%d %b %Y %H:%M:%S.%f", None),
        ]
    ),
)
def test_times_come_back_as_they_were_written(moment, spelling):
    pattern, form = spelling
    assert times(moment.strftime(pattern), time_format=form).rows[0][1] == moment.isoformat()


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-03-25 19:05:00 CET", "25/03/2024 20:05 CEST", "3/25/24 11:05 AM PDT"),
        *("Mon Mar 25 14:05:00 EDT 2024", "25 Mar 2024 19:05 (MEZ)", "2024-03-26 03:05 Asia/Tokyo"),
        "2024-03-25T19:05:00+01:00[Europe/Berlin]",
    ],
)
def test_zone_names(cell):
    assert times(cell).seconds == [MOMENT]


def test_a_zone_name_under_a_pattern():
    assert times("085 2024 19:05 CET", time_format="%j %Y %H:%M %Z").seconds == [MOMENT]


@pytest.mark.parametrize(
    ("cell", "zone"),
    [
        ("2024-03-25 23:35 IST", "Asia/Kolkata"),
        ("2024-03-25 20:05 IST", "+02:00"),
        ("2024-03-26 02:05 CST", "Asia/Shanghai"),
        ("Tue Mar 26 02:05:00 CST 2024", "Asia/Shanghai"),
    ],
)
def test_an_ambiguous_zone_names_the_flag_that_settles_it(cell, zone):
    with pytest.raises(FeedError, match=r"the zone .ST is ambiguous.*--time-zone"):
        times(cell)
    assert times(cell, time_zone=zone).seconds == [MOMENT]


@pytest.mark.parametrize(("minutes", "copies"), [(10, 1), (10, 2), (60, 1)])
@pytest.mark.parametrize("named", ["", " %Z"])
def test_local_times_run_evenly_through_the_night_when_clocks_go_back(minutes, copies, named):
    seconds = np.repeat(1761350400 + 60 * minutes * np.arange(400), copies).tolist()
    local = (datetime.fromtimestamp(one, ZoneInfo("Europe/Berlin")) for one in seconds)
    cells = [moment.strftime(f"%Y-%m-%d %H:%M{named}") for moment in local]
    assert times(*cells, time_zone=None if named else "Europe/Berlin").seconds == seconds


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("YY MM DD hh mm", "2024 03 25 18 05"),
        ("YY MM DD hh mm ss", "24 3 25 18 5 0.0"),
        ("Day Month Year Hour Minute", "25 3 2024 18 5"),
        ("mo dy yr clock", "3 25 24 18:05"),
        ("Year DOY HHMM", "2024 85 1805"),
        ("Date Hour Minute", "2024-03-25 18 5"),
        ("Date Time", "20240325 1805"),
        ("Date Time", "20240325 180500"),
        ("Date Time Half", "3/25/2024 6:05 PM"),
        ("Date Time Zone", "2024-03-25 19:05 CET"),
        ("Day Month Year Time", "25 Mar 2024 18:05"),
    ],
)
def test_a_time_in_several_columns(header, row):
    found = read(f"{header} v\n" + f"{row} 1\n" * 40, ("v",), time=tuple(header.split()))
    assert found.seconds == [MOMENT] * 40


def test_an_hour_or_a_clock_without_its_leading_zeros():
    assert (
        read("d,hour,v\n2024-03-25,5,1\n", ("v",), time=("d", "hour")).rows[0][1][11:16] == "05:00"
    )
    assert (
        read("d,hhmm,v\n2024-03-25,5,1\n", ("v",), time=("d", "hhmm")).rows[0][1][11:16] == "00:05"
    )


def spelled(time, pattern):
    """strftime with %s and with unpadded fields such as %-d, which Windows lacks."""
    pattern = pattern.replace("%s", str((time - datetime(1970, 1, 1)) // timedelta(seconds=1)))
    return time.strftime(re.sub(r"%-(.)", lambda f: str(int(time.strftime(f"%{f[1]}"))), pattern))


@given(
    start=st.datetimes(datetime(1960, 1, 1), datetime(2060, 1, 1)),
    step=st.sampled_from([0.1, 1, 600, 4000]),
    pattern=st.sampled_from(
        [
            *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f-03:30", "%Y-%m-%dT%H:%M:%S.%f123Z"),
            *(
                "%-d/%-m/%Y %-H:%M",
                "%d/%m/%y %I:%M:%S %p",
                "%d.%m.%Y %H.%M.%S",
                "%d %b %Y %H:%M CET",
            ),
            *("%s", "%s.%f", "%s000", "%Y%m%d%H%M%S", "%Y-%m-%d"),
        ]
    ),
    odd=st.sampled_from(
        ["", "NA", "-1", "007", "1.2.3", "2024-03-25T24:00:00", "13/01/24 13:61:00 PM"]
    ),
    zone=st.sampled_from([None, "Europe/Berlin"]),
)
def test_a_column_at_once_is_read_as_it_is_cell_by_cell(start, step, pattern, odd, zone):
    cells = [spelled(start + timedelta(seconds=step * row), pattern) for row in range(150)]
    cells[100] = odd

    def outcome():
        found = times(*cells, time_format="dmy", time_zone=zone)
        return found.rows, repr(found.seconds), found.bad, found.bookmark

    at_once = outcome()
    with mock.patch.object(time_columns, "_FEWEST_CELLS", 10**9):
        assert outcome() == at_once


@pytest.mark.parametrize("pattern", ["%Y-%m-%dT%H:%M:%SZ", "%-m/%-d/%y %-I:%M %p", "%s"])
def test_ordinary_times_take_the_shortcut(pattern):
    cells = [
        spelled(datetime(2024, 3, 25) + timedelta(minutes=row), pattern) for row in range(3000)
    ]
    with mock.patch.object(Times, "read", autospec=True, side_effect=Times.read) as one_by_one:
        assert len(times(*cells).seconds) == 3000
    assert one_by_one.call_count < 100


@pytest.mark.parametrize("decimals", [8, 10, 12])
@pytest.mark.parametrize("n_rows", [20, 2000], ids=["one by one", "at once"])
def test_a_spreadsheets_rounded_dates_are_the_times_that_it_shows(decimals, n_rows):
    seconds = MOMENT + 601 * np.arange(n_rows)
    cells = [f"{second / 86400 + 25569:.{decimals}f}" for second in seconds]
    assert times(*cells, time_format="days").seconds == seconds.tolist()
    span = {"since": "2024-03-25 18:15:01", "until": "2024-03-25 18:45:04"}
    assert times(*cells, time_format="days", **span).seconds == seconds[1:4].tolist()


def test_a_spreadsheets_dates_keep_their_milliseconds():
    cell = f"{(MOMENT + 0.125) / 86400 + 25569:.10f}"
    assert times(cell, time_format="days").seconds == [MOMENT + 0.125]
