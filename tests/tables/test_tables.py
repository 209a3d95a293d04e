"""Files as people save them must give the right numbers, or an error that names the cause."""

import datetime as dt
import gzip
import io
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from apis_torch.errors import InputError
from apis_torch.problem.observations import Observations
from apis_torch.reading import read_inputs, read_observations, read_series
from apis_torch.tables.export import write_csv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = math.nan
PLAIN = "time,höhe\n0,1.5\n0.5,\n2,-1200.25\n"


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def assert_rows(data, times, values):
    assert_allclose(data.times, times, rtol=1e-14)
    assert_array_equal(data.values, np.reshape(values, (len(times), -1)))


ROWS = [["time", "höhe"], [0, 1.5], [0.5, None], [2, -1200.25]]
SAME_TABLE = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "gzip": gzip.compress(PLAIN.encode()),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "semicolons": "time;höhe\n0;1,5\n0,5;\n2;-1.200,25\n",
    "declared separator": "sep=|\n" + PLAIN.replace(",", "|"),
    "thousands": 'time,höhe\n0,1.5\n0.5,N/A\n2,"−1,200.25"\n',
    "title and comments": "Survey of 2024\n\n# by boat, 3 days\n" + PLAIN + "\nSource: log\n",
    "details above": "lat,47.1\nlon,8.2\n" + PLAIN,
    "units": PLAIN.replace("höhe\n", "höhe\ns,m\n"),
    "blank rows": PLAIN.replace("\n", "\n,\n\n"),
    "statistics below": PLAIN + "\nmean,-599.4\nSD,849.8\n",
    "remarks": PLAIN.replace("1.5\n", "1.5  # checked\n#0.2,7\n"),
    "notes": "time,höhe,notes\n0,1.5,3\n0.5,,see 3\n2,-1200.25,\n",
    "shuffled": "höhe,time\n-1200.25,2\n1.5,0\nNA,0.5\n",
    "pandas index": ",time,höhe\n0,0,1.5\n1,0.5,\n2,2,-1200.25\n",
    "R row names": '"time"\t"höhe"\n"1"\t0\t1.5\n"2"\t0.5\tNA\n"3"\t2\t-1200.25\n',
    "numpy": "# time höhe\n0.0e+00 1.5e+00\n5.0e-01 nan\n2.0e+00 -1.20025e+03\n",
    "aligned": "time      höhe\n 0.0      1.50\n 0.5\n 2.0  -1200.25\n",
    "markdown": "| time | höhe |\n|---|---|\n| 0 | 1.5 |\n| 0.5 | |\n| 2 | -1200.25 |\n",
    "xlsx": workbook(about=[["Read me"]], data=[["Survey"], [], *ROWS]),
    "parquet": pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_parquet(),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_one_table_in_many_forms(save, form):
    data = read_observations(save(SAME_TABLE[form]))
    assert_rows(data, [0, 0.5, 2], [1.5, NAN, -1200.25])
    assert (data.time_name, data.names) == ("time", ("höhe",))


@pytest.mark.parametrize("buffer", [io.StringIO(PLAIN), io.BytesIO(SAME_TABLE["xlsx"])])
def test_open_files(buffer):
    assert_rows(read_observations(buffer), [0, 0.5, 2], [1.5, NAN, -1200.25])


def test_code_pages(save):
    with pytest.warns(UserWarning, match="encoding=") as caught:
        assert read_observations(save(PLAIN.encode("cp1252"))).names == ("höhe",)
    assert caught[0].filename == __file__
    path = save("t,уровень\n0,1\n".encode("cp1251"))
    assert read_observations(path, encoding="cp1251").names == ("уровень",)


def test_commented_header_over_two_lines(save):
    path = save(
        "# Gaps are -99.99\n#\n"
        "#            decimal     average    #days\n"
        "#             date\n"
        "1990   1    1990.042      353.10     -1\n"
        "1990   2    1990.125      -99.99     28\n"
        "1990   3    1990.208      355.20     30\n"
    )
    data = read_observations(path, time="decimal date", values="average", missing=-99.99)
    assert_rows(data, [1990.042, 1990.125, 1990.208], [353.1, NAN, 355.2])


def test_named_values_fix_the_order_of_channels(save):
    path = save("# pelts\nYear, Lynx (k), Hare\n1900, 4.0, 30.0\n1901, 6.1, 47.2\n")
    data = read_observations(path, values=["hare", "lynx"])
    assert_rows(data, [1900, 1901], [[30, 4], [47.2, 6.1]])


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("t;y\n0;-99,99\n1;2,5\n", {"missing": -99.99}, [NAN, 2.5]),
        ("t,y\n0,BLQ\n1,-1\n", {"missing": ["blq", -1]}, [NAN, NAN]),
        ("t,y\n0,1\n1,0\n", {"missing": 0}, [1, NAN]),
        ('t,y\n0,"1,234"\n1,"2,345"\n', {"decimal": "."}, [1234, 2345]),
        ('t,y\n0,"1,234"\n1,"2,345"\n', {"decimal": ","}, [1.234, 2.345]),
        ("t,y\n0,yes\n1,no\n", {"levels": {"yes": 1, "no": 0}}, [1, 0]),
        ("0,100\n1,200\n", {}, [100, 200]),
        ("time,1,2\n0,4,5\n1,7,8\n", {}, [[4, 5], [7, 8]]),
        ("t,a,b\n0,1,\n1,2,\n", {"values": ["a", "b"]}, [[1, NAN], [2, NAN]]),
    ],
)
def test_options(save, text, options, values):
    assert_rows(read_observations(save(text), **options), [0, 1], values)


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("date", "2024-01-05", "2024-03-15"),
        ("date", "05/01/2024", "15/03/2024"),
        ("date", "1/5/24", "3/15/24"),
        ("when", "5.1.2024", "15.3.2024"),
        ("date", "20240105", "20240315"),
        ("date", "5-Jan-24", "15-Mar-24"),
        ("date", '"Friday, January 5th, 2024"', '"Friday, March 15th, 2024"'),
        ("Datum", "5. Januar 2024", "15. März 2024"),
        ("fecha", "5 de enero de 2024", "15 de marzo de 2024"),
        ("date", "2024-W01-5", "2024-W11-5"),
        ("date,time", "2024-01-05,12:00 AM", "2024-03-15,00:00"),
        ("day,month,year", "5,1,2024", "15,3,2024"),
        ("year,month,day", "2024,Jan,5", "2024,March,15"),
        ("year,doy", "2024,5", "2024,75"),
    ],
)
def test_spellings_of_dates(save, header, first, second):
    data = read_observations(save(f"{header},y\n{second},2\n{first},1\n"), time_unit="week")
    assert_rows(data, [0, 10], [1, 2])
    dates = data.calendar.to_dates(data.times)
    assert list(dates) == [dt.datetime(2024, 1, 5), dt.datetime(2024, 3, 15)]


@pytest.mark.parametrize(
    "text",
    [
        "month,y\n2024-01,1\n2024-04,2\n",
        "month,y\nJan-24,1\nApr-24,2\n",
        "year,month,y\n2024,Jan,1\n2024,Apr,2\n",
        "year,quarter,y\n2024,Q1,1\n2024,Q2,2\n",
    ],
)
def test_months_and_quarters_start_on_their_first_day(save, text):
    assert_rows(read_observations(save(text)), [0, 91], [1, 2])


def test_day_first(save):
    path = save("date,y\n01/02/2024,1\n01/03/2024,2\n")
    assert read_observations(path, day_first=True).times.tolist() == [0, 29]
    assert read_observations(path, day_first=False).times.tolist() == [0, 1]


def test_offsets_across_a_change_of_the_clocks(save):
    path = save("time,y\n2024-03-31T01:30+01:00,1\n2024-03-31T03:30+02:00,2\n")
    data = read_observations(path, time_unit="hour")
    assert data.times.tolist() == [0, 1]
    assert data.calendar.to_dates([1])[0] == pd.Timestamp("2024-03-31T01:30Z")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,y\n", "no rows"),
        ("y\n1\n2\n", "Add a column of times"),
        ("t,y\n0,oops\n1,2\n2,3\n", "line 2, column 'y'.*'oops'"),
        ("t,y\n0,1\n1,inf\n", "line 3.*finite"),
        ("t,y\n0,1\n,2\n2,3\n", "line 3.*time is missing"),
        ("t,y,z\n0,5%,1\n1,6%,2\n", "line 2.*'5%'"),
        ("t,y\n0,1,5\n1,2,5\n", "line 2 has 3 cells"),
        ('t,y\n0,"1,234"\n1,"2,345"\n', "decimal="),
        ("t;y\n0;1,5\n1;2.5\n", "one mark throughout"),
        ("t,y,y_sd\n0,1,2\n1,2,3\n", "values="),
        ("day,date,y\n1,2024-01-05,1\n2,2024-01-08,2\n", "time="),
        ("date,y\n01/02/2024,1\n01/03/2024,2\n", "day_first="),
        ("date,y\n13/02/2024,1\n02/14/2024,2\n", "one order"),
        ("date,y\n24-01-05,1\n25-01-20,2\n", "four digits"),
        ("date,y\nJan-05,1\nJan-06,2\n", "a day or a year"),
        ("date,y\n2023-02-28,1\n2023-02-29,2\n", "line 3.*not a valid date"),
        ("y,date\n1,Easter\n2,Whitsun\n", "line 2.*'Easter' as a date"),
        ("year,quarter,week,y\n2024,Q1,a,1\n2024,Q2,b,2\n", "time="),
        ("time,y\n2024-01-05 10:00Z,1\n2024-01-05 11:00,2\n", "only one has a time zone"),
        ("time,y\n23:30,1\n00:30,2\n", "midnight"),
        (workbook(a=ROWS, b=ROWS), "sheet="),
        (workbook(a=[*ROWS, [3, "=B2*2"]]), "formula has no stored result"),
        (workbook(a=ROWS)[:200], "not a whole xlsx"),
    ],
    ids=lambda item: item if isinstance(item, str) else "workbook",
)
def test_refusals_name_the_cause(save, content, message):
    with pytest.raises(InputError, match=message):
        read_observations(save(content))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,y\n0,-999\n1,2\n2,3\n", "missing=-999"),
        ("t,a,b\n0,1,\n1,2,\n", "'b' is empty"),
        ("x,y\n1,3\n2.5,2\n3,5\n", "'x' is taken"),
        ("date,y\n45322,1\n45323,2\n", "serial number for 2024-01-31"),
        ("tag,t,y\na,0,1\n#b,1,2\nc,2,3\n", "Line 3 .* skipped"),
    ],
)
def test_guesses_are_announced(save, text, message):
    with pytest.warns(UserWarning, match=message):
        read_observations(save(text))


def test_wrong_names_list_the_right_ones(save, tmp_path):
    with pytest.raises(InputError, match=r"values=.*'time', 'höhe'"):
        read_observations(save(PLAIN), values="depth")
    with pytest.raises(InputError, match="no option 'unit'"):
        read_series(save(PLAIN), unit="day")
    with pytest.raises(InputError, match="does not exist"):
        read_observations(tmp_path / "absent.csv")


def test_levels_turn_labels_into_an_input(save):
    path = save("t,x,class\n1,5,A\n0,4,3\n2,6,0\n")
    data = read_observations(path, inputs={"sd": "class"}, levels={3: 0.25, 0: 1.6, "A": 1.5})
    assert data.input_at_rows("sd").tolist() == [0.25, 1.5, 1.6]
    with pytest.raises(InputError, match=r"line 2.*'A'"):
        read_observations(path, inputs="class", levels={3: 0.25, 0: 1.6})


def test_series_keep_their_own_times_and_inputs(save):
    path = save("Subject,date,y,dose\n07,2024-01-03,1,4\n7,2024-01-01,2,5\n07,2024-01-02,3,4\n")
    series = read_series(path, inputs="dose")
    assert list(series) == ["07", "7"]
    assert_rows(series["07"], [1, 2], [3, 1])
    assert_rows(series["7"], [0], [2])
    assert series["7"].input_at_rows("dose").tolist() == [5]


@pytest.mark.parametrize("labels", [["#1", "#2"], ["Ann", "Max"], ["NA", "EU"]])
def test_labels_are_not_comments_statistics_or_gaps(save, labels):
    path = save("subject,t,y\n{0},0,1\n{0},1,2\n{1},0,3\n".format(*labels))
    assert {name: len(data) for name, data in read_series(path).items()} == dict(
        zip(labels, [2, 1], strict=True)
    )


@pytest.mark.parametrize("read", [read_observations, read_inputs])
def test_pooling_subjects_warns(save, read):
    with pytest.warns(UserWarning, match="every 'subject' are read as one"):
        read(save("subject,t,y\na,0,1\na,2,2\nb,1,3\nb,3,4\n"), values="y")


def test_inputs_from_their_own_table(save):
    path = save("date,Rain (mm)\n2023-12-31,0\n2024-01-04,8\n")
    inputs = read_inputs(path, values={"rain": "rain"}, interpolation="linear")
    data = Observations(["2024-01-01", "2024-01-03"], [1, 2], inputs=inputs, time_unit="hour")
    assert_allclose(data.input_at_rows("rain"), [2, 6])


def test_clock_times_of_inputs_follow_the_unit_of_the_data(save):
    inputs = read_inputs(save("time,u\n0:00,0\n2:00,120\n"), interpolation="linear")
    data = read_observations(save("time,y\n0:30,1\n1:30,2\n"), time_unit="minute", inputs=inputs)
    assert_allclose(data.input_at_rows("u"), [30, 90])


@pytest.mark.parametrize(
    ("index", "times"),
    [
        (pd.date_range("2024-03-31", periods=2, tz="Europe/Paris"), [0, 23]),
        (pd.period_range("2024-02", periods=2, freq="M"), [0, 29 * 24]),
        (pd.to_timedelta([30, 90], "min"), [0.5, 1.5]),
        (pd.Index([1990, 1991], name="year"), [1990, 1991]),
    ],
)
def test_index_of_a_data_frame(index, times):
    series = pd.Series([None, 2], index, dtype="Int64")
    assert_rows(Observations.from_dataframe(series, time_unit="hour"), times, [NAN, 2])


def test_arrays_in_cells_are_refused():
    with pytest.raises(InputError, match="column 'y'"):
        Observations.from_dataframe(pd.DataFrame({"t": [0, 1], "y": [np.ones(2), np.ones(2)]}))


def test_exported_text_cannot_become_a_formula(tmp_path):
    frame = pd.DataFrame({"=1+1": [-1.5, 2.0, 3.0], "label": ["@SUM(A1)", "-3", "a\r=b"]})
    write_csv(frame, tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").to_dict("list") == {
        "'=1+1": [-1.5, 2.0, 3.0],
        "label": ["'@SUM(A1)", "-3", "a\n=b"],
    }


def test_numbers_do_not_load_pandas(save):
    code = (
        "import sys, apis_torch\n"
        "apis_torch.Observations([0, 1], [None, 2])\n"
        "apis_torch.read_observations(sys.argv[1])\n"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run(
        [sys.executable, "-c", code, save(PLAIN)], check=True, cwd=Path(__file__).parents[2]
    )
