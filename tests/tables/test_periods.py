"""Weeks and months as surveillance and finance write them, and times that start again."""

import datetime as dt

import pandas as pd
import pytest
from texts import column, days, quiet, read

import apis_torch as apis

pytestmark = quiet


def table(header, times):
    return f"{header},y\n" + "".join(f"{time},{k}\n" for k, time in enumerate(times.split()))


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("YEAR,WEEK", "2022,52 2023,1"),
        ("Week no,Yr", "W52,2022 W01,2023"),
        ("Jahr,KW", "2022,52 2023,1"),
        ("year,epiweek", "2022,202252 2023,202301"),
        ("yearweek", "202252 202301"),
        ("week", "2022-52 2023-01"),
        ("week", "2022.52 2023.01"),
        ("when", "2022W52 2023W01"),
    ],
)
def test_weeks_run_on_across_the_year(header, times):
    assert days(read(table(header, times))) == ["2022-12-26", "2023-01-02"]


@pytest.mark.parametrize(
    ("header", "times", "options", "expected"),
    [
        ("year,week", "2014,52 2015,1", {"period": "iso_week"}, ["2014-12-22", "2014-12-29"]),
        ("year,week", "2014,52 2015,1", {"period": "us_week"}, ["2014-12-21", "2015-01-04"]),
        ("MMWR Year,MMWR Week", "2014,52 2015,1", {}, ["2014-12-21", "2015-01-04"]),
        ("year,week", "2014,53 2015,1", {}, ["2014-12-28", "2015-01-04"]),
        ("year,week", "2015,53 2016,1", {}, ["2015-12-28", "2016-01-04"]),
        ("a,b", "2024,2", {"time": ["a", "b"], "period": "us_week"}, ["2024-01-07"]),
    ],
)
def test_the_kind_of_week_is_stated_or_shown_by_week_53(header, times, options, expected):
    assert days(read(table(header, times), **options)) == expected


def test_every_iso_week_agrees_with_the_standard_library():
    mondays = [dt.date(1999, 1, 4) + dt.timedelta(weeks=k) for k in range(1500)]
    frame = pd.DataFrame([day.isocalendar()[:2] for day in mondays], columns=["year", "week"])
    assert days(apis.Observations.from_dataframe(frame.assign(y=1))) == list(map(str, mondays))


@pytest.mark.parametrize(
    ("header", "times", "warning", "expected"),
    [
        ("", "202312 202401", "as month 12 of 2023", ["2023-12-01", "2024-01-01"]),
        ("time", "202252 202301", "as week 52 of 2022", ["2022-12-26", "2023-01-02"]),
        ("Date", "1871.1 1871.12 1872.01", "month 10", ["1871-10-01", "1871-12-01", "1872-01-01"]),
        ("time", "20234 20241", "as quarter 4", ["2023-10-01", "2024-01-01"]),
        ("date", "202301 202302", "as month 1", ["2023-01-01", "2023-02-01"]),
        ("date", "202312 202401", None, ["2023-12-01", "2024-01-01"]),
        ("YYYYMM", "202301 202302", None, ["2023-01-01", "2023-02-01"]),
        ("week", "202301 202302", None, ["2023-01-02", "2023-01-09"]),
        ("year,week", "2015,1 2015,2", "6 days later", ["2014-12-29", "2015-01-05"]),
    ],
)
def test_a_code_is_named_or_announced(header, times, warning, expected):
    assert days(read(table(header, times), warns=warning)) == expected


def test_codes_in_a_data_frame_and_in_inputs():
    frame = pd.DataFrame({"month": [202312.0, 202401.0], "u": [1, 2]})
    assert read(frame, apis.read_inputs)["u"].times.tolist() == [0, 31]


def test_numbers_stay_numbers():
    text = table("time", "200001 200002")
    assert read(text, warns="looks like a year").times.tolist() == [200001, 200002]
    assert read(text, period="number").calendar is None
    assert days(read(text, period="month")) == ["2000-01-01", "2000-02-01"]
    assert read("year,kW\n2020,5\n2021,6\n").names == ("kW",)
    assert read("date,yearweek,y\n2024-01-02,202401,1\n", values="y").time_name == "date"
    assert read(table("time", "2020.25 2020.5 2021.25")).calendar is None


@pytest.mark.parametrize(
    ("header", "times", "options", "message"),
    [
        ("year,week", "2014,52 2015,1", {}, "different gaps.*period="),
        ("year,week", "2022,52 2022,53", {}, "line 3.*2022 has no week 53"),
        ("year,week", "2022,0 2022,1", {}, "no week 0"),
        ("month", "202312 202313", {}, "line 3.*no month 13"),
        ("time", "1 2", {"period": "month"}, "needs a year"),
        ("time", "1 2", {"period": "week"}, "iso_week, us_week"),
    ],
)
def test_unclear_periods_are_refused(header, times, options, message):
    with pytest.raises(apis.InputError, match=message):
        read(table(header, times), **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("week,year", "51,2022 52,2022 1,2023 2,2023"), "line 4.*52 to 1 where 'year'"),
        (table("week,year", "2,2023 1,2023 52,2022 51,2022"), "1 to 52 where 'year'"),
        (table("week,site", "1,a 2,a 1,b 2,b"), "where 'site' changes"),
        (table("week", "51 52 1 2"), "began again"),
    ],
)
def test_a_time_that_starts_again_is_not_sorted_in_silence(text, message):
    read(text, time="week", values="y", warns=message)
    read(text, apis.read_inputs, time="week", values="y", warns=message)


def test_a_time_that_starts_again_under_a_second_header_is_not_sorted_in_silence():
    with pytest.warns(UserWarning) as caught:
        read("week,y\n5,1\n6,1\n\nweek,y\n1,1\n2,1\n", time="week", values="y")
    first, second = (str(one.message) for one in caught)
    assert "repeats the header" in first and "after a break" in second


def test_shuffled_rows_and_separate_series_draw_no_warning():
    assert column(read(table("t", "3 0 4 1 2"))) == [1, 3, 4, 0, 2]
    assert len(read(table("subject,t", "a,0 a,1 b,0 b,1"), apis.read_series)) == 2


def test_nanoseconds_in_a_file():
    for times in ("10:00:00.000000001 10:00:00.000000004", "0:00:00.000000001 0:00:00.000000004"):
        data = read(table("date,time", " ".join(f"2024-01-01,{t}" for t in times.split())))
        assert (data.times * 86400e9).tolist() == pytest.approx([0, 3])
    assert (read(table("time", times)).times * 86400e9).tolist() == pytest.approx([1, 4])
    read(table("time", f"{17 * 10**17} {17 * 10**17 + 5}"), warns="count as the same time")
