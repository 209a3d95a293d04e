"""Detection limits, as laboratories write them."""

import pandas as pd
import pytest
from texts import column, quiet, read

import apis_torch as apis

pytestmark = quiet


@pytest.mark.parametrize(
    "text",
    [
        "t,y\n0,<0.5\n1,2\n2,>10\n",
        "t;y\n0;< 0,5\n1;2\n2;≥10\n",
        "t y\n0 <=0.5\n1 2\n2 >10\n",
        "t,remark,y\n0,<,0.5\n1,,2\n2,>,10\n",
        "t,y,sign\n0,0.5,<\n1,2,=\n2,10,>\n",
        "t,y,flag\n0,0.5,<LOD\n1,2,\n2,10,>=\n",
        "t,y,CENS\n0,0.5,1\n1,2,0\n2,10,-1\n",
        pd.DataFrame({"t": [0, 1, 2], "y": ["<0.5", 2.0, ">10"]}),
    ],
)
def test_limits_are_read_with_a_notice(text):
    data = read(text, warns=r"1 upper \(<\) and 1 lower \(>\)")
    assert (column(data), data.censored[:, 0].tolist()) == ([0.5, 2, 10], [-1, 0, 1])


@pytest.mark.parametrize(
    ("name", "cells"),
    [("flag", "-1 0"), ("flag", "left ."), ("flag", "<LOD ="), ("BLQ", "1 0"), ("BLQ", "TRUE no")],
)
def test_a_named_column_needs_no_notice(name, cells):
    data = read("t,y,{}\n0,0.5,{}\n1,2,{}\n".format(name, *cells.split()), censored=name)
    assert data.censored.tolist() == [[-1], [0]]


def test_a_channel_of_nothing_but_limits_can_name_itself():
    assert read("t,y\n0,<1\n1,<2\n", censored="y").censored.tolist() == [[-1], [-1]]


def test_flags_find_their_channel_by_name_or_place_and_are_not_guessed():
    text = "t,no3,no3_flag,po4,po4_flag\n0,1,<,2,\n1,3,,4,<\n"
    assert read(text, warns="limits").censored.tolist() == [[-1, 0], [0, -1]]
    text = "t,r1,a,r2,b\n0,<,1,,2\n1,,3,<,4\n"
    assert read(text, values="b", warns="'r2' .* not used").censored is None
    assert read(text, censored=[None, "r2"]).censored.tolist() == [[0, 0], [0, -1]]


def test_flags_that_the_user_handles_are_left_alone():
    assert read("t,y,CENS\n0,1,1\n1,2,0\n", inputs="CENS").censored is None
    assert read("t,y,r\n0,1,<\n1,2,\n", censored=[]).censored is None
    assert column(read("t,y\n0,<1\n1,2\n", missing="<1")) == [None, 2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,y,f\n0,1,1\n1,2,0\n", {"censored": "f"}, r"1 lower \(>\)"),
        ("t,y,f\n0,,<\n1,2,\n", {}, "without a value"),
        ("t,y,f\n0,1,<\n1,2,E\n", {"censored": "f"}, "'E' is no sign"),
        ("t,y,BLQ\n0,1,1\n1,2,0\n", {"values": "y"}, "censored='BLQ'"),
    ],
)
def test_doubtful_flags_draw_a_warning(text, options, message):
    read(text, warns=message, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,y,z\n0,<LOD,1\n1,2,3\n", {}, "needs its number"),
        ("t,y,u\n0,1,<3\n1,2,4\n", {"inputs": "u"}, "Only a measured value"),
        ("t,y,f\n0,1,TRUE\n1,2,FALSE\n", {"censored": "f"}, "which kind of limit"),
        ("t,y,f\n0,>1,<\n1,2,\n", {}, "contradicts"),
        ("t,a,b,f\n0,1,1,<\n1,2,2,\n", {"censored": "f"}, "for each of 'a', 'b'"),
    ],
)
def test_unclear_limits_are_refused(text, options, message):
    with pytest.raises(apis.InputError, match=message):
        read(text, **options)
