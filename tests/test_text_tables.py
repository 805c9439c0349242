"""Tables as programs print them and as people save them."""

import pytest

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.text_table import NoTableError, read_text_table

ROWS = [[0, 0.5, 10], [1.5, 0.25, 1200], [3, -0.125, 30]]
SPACED = "0 0.5 10\n1.5 0.25 1200\n3 -0.125 30\n"
COMMAS = SPACED.replace(" ", ",")
SEMICOLONS = SPACED.replace(" ", ";").replace(".", ",")
FORMS = {
    "spaces": "time E N\n" + SPACED,
    "commas": "time, E, N\n" + SPACED.replace(" ", ", "),
    "first column": "t,E,N\n" + COMMAS,
    "time elsewhere": "E,TIME,N\n0.5,0,10\n0.25,1.5,1200\n-0.125,3,30",
    "banner": "My KMC code\nseed 5 size 32\n32 32\n\nt E N\n-------\n" + SPACED,
    "banner about time": "Time evolution follows\nt E N\n" + SPACED,
    "comments": "# a b c\n# time E N\n# made by me\n" + SPACED,
    "header of savetxt": "# time E N\n" + COMMAS,
    "text after": "time E N\n" + SPACED + "1240 events done\nmean 0.2 413\nwall time 2.5 s\n",
    "message between": "time E N\n" + SPACED.replace("\n3", "\nwriting a checkpoint\n3"),
    "repeated header": "t E N\n" + SPACED.replace("\n3", "\nt E N\n3"),
    "other tables": "L T\n32 2.0\nt E N\n" + SPACED + "size count share\n1 20 0.6\n2 10 0.3\n",
    "decimal commas": "time;E;N\n" + SEMICOLONS,
    "tabs": "time (s)\tE\tN\n" + SEMICOLONS.replace(";", "\t"),
    "unit between spaces": "time (s) E N\n" + SPACED,
    "row of units": "time,E,N\ns,eV,atoms\n" + COMMAS,
    "units in brackets": "t,E,N\n-,[eV],-\n" + COMMAS,
    "colours": "\x1b[1mt E N\x1b[0m\n" + SPACED,
    "dates": "day,time,E,N\n" + "".join(f"2024-05-0{r[0]},{r}\n" for r in COMMAS.split()),
    "quotes": '"time","E","N"\n"0","0,5","10"\n"1,5","0,25","1200"\n"3","-0,125","30"\n',
    "spreadsheet": "\ufeffRun 1,,,\r\n,,,\r\ntime,E,N,\r\n" + COMMAS.replace("\n", ",\r\n,,,\r\n"),
    "pandas": ",t,E,N\n0,0,0.5,10\n1,1.5,0.25,1200\n2,3,-0.125,30\n",
    "time as the index": ",E,N\n" + COMMAS,
    "fortran": "t E N\n0.0D0 5.0D-01 10\n1.5d+00 0.25+000 1.2E3\n3. -.125 30\n",
    "usual spelling": "E,KMC_Time_(s),N\n0.5,0,10\n0.25,1.5,1200\n-0.125,3,30",
    "timings": "t cpu E N wall_time\n0 0 0.5 10 0\n1.5 1 0.25 1200 1\n3 2 -0.125 30 2\n",
    "message with a number": "t E N\n" + SPACED.replace("\n3", "\n1200 events done\n3"),
    "text column": "model,time,E,N\n" + "".join(f"Ising 2d,{r}\n" for r in COMMAS.split()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(form):
    table = read_text_table(FORMS[form], "run")
    assert table.columns == ("E", "N")
    assert [part.tolist() for part in table.parts] == [ROWS]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t E N\n0 1 2\n1 2\n2 3 4\n", "line 3: .*truncated"),
        ("t E N\n0 1\n1 2 3\n", "line 2: .*truncated"),
        ("t,E,N\n0,1\n1,2,3\n", "line 2: .*truncated"),
        ("t,E,N\n0,1,2\n1", "line 3: .*truncated"),
        ("t,E\n0,0.500\n1,0.125\n2,0.1", "line 4: .*truncated"),
        ("t,E\n0,1\n1,2e", "line 3: `E` is '2e'"),
        ("t,E\n0,1\n1,2,3\n", "line 3: .*too long"),
        ("t,E,N\n0,1,2\n1,,3\n", "line 3: `E` is empty"),
        ("t,E,N\n0,,2\n1,1,3\n", "line 2: `E` is empty"),
        ("t,E\n0,\n1,1\n", "line 2: `E` is empty"),
        ("t E\n0 nan\n1 2\n", "line 2: `E` is 'nan'"),
        ("t E\n0 1\n1 -inf\n", "line 3: `E` is '-inf'"),
        ("t E\n0 1\n1 *****\n", "line 3: `E`"),
        ("t E\n0 1\n1 oops\n2 3\n", "line 3: .*'oops'"),
        ("t E N\n0 1 2\n1 2 oops\n", "line 3: .*'oops'"),
        ("t;N\n0;999\n1;1,234\n", "line 3: .*'1,234'.*thousands"),
        ("t;N\n0,5;999\n1;1.234\n", "line 3: .*'1.234'.*thousands"),
        ("0 1\n1 2\n", "line 1: .*header is missing"),
        ("time,E,N\n0,(1.5),2\n1,(2.5),3\n", "line 2: `E`"),
        ("time,E\n#DIV/0!,1\n1,2\n", "line 2: `time`"),
        ("t E N\n0 1 2\n1 2 3\n2 ERR ERR\n3 4 5\n", "line 4: .*'ERR'"),
        ("t E N\n0 1 2\n1 2 3\n2 ERR ERR\n", "line 4: .*'ERR'"),
        ("t E N\n0 ERR ERR\n1 2 3\n", "line 2: .*'ERR'"),
        ("Time time y\n0 0 1\n1 1 2\n", "`Time` or `time`.*--time"),
        ("n total_time y\n0 0 1\n1 1 2\n", "unclear.*--time"),
        ("E x\n3 0\n1 1\n2 2\n0 3\n", "unclear.*--time"),
        ("hello\n", "no table"),
    ],
)
def test_a_damaged_table_is_refused_at_its_line(text, message):
    with pytest.raises(KmcEprError, match=f"^seed 7.*{message}"):
        read_text_table(text, "seed 7")


def test_the_time_can_be_named():
    table = read_text_table("n tau y\n0 0 1\n10 0.5 2\n", "run", time="TAU")
    assert (table.time_name, table.columns, table.end) == ("tau", ("n", "y"), 0.5)
    with pytest.raises(KmcEprError, match="no column 'tua'"):
        read_text_table("n tau y\n0 0 1\n10 0.5 2\n", "run", time="tua")


@pytest.mark.parametrize("row", ["{} 0.5 7", "{};0,5;7", "{} 5.0D-01 7", '"{}",0.5,7,'])
def test_a_fault_deep_in_a_long_table_has_its_line(row):
    rows = ["A title", "time E N", *map(row.format, range(30_000))]
    rows.insert(12_000, "a message")
    table = read_text_table("\n".join(rows), "run")
    assert table.length == 30_000 and table.parts[0][-1].tolist() == [29_999, 0.5, 7]
    rows[25_000] = rows[25_000][:-3] + rows[25_000][-3:].replace("7", "7e")
    with pytest.raises(KmcEprError, match="line 25001: `N` is '7e'"):
        read_text_table("\n".join(rows), "run")


def test_a_comma_is_decimal_where_another_cell_shows_it():
    assert read_text_table("t;E\n0,5;1,234\n", "run").parts[0].tolist() == [[0.5, 1.234]]


def test_a_time_that_goes_back_begins_a_part():
    table = read_text_table("t E N\n" + SPACED + "Stage 2\n" + SPACED, "run")
    assert [part.tolist() for part in table.parts] == [ROWS, ROWS]


def test_the_lines_of_a_script_are_no_table():
    with pytest.raises(NoTableError):
        read_text_table("# Grains grow between inert particles\nset site range 1 200\n", "in")
