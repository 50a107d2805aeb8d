"""A load in a CSV file, as people and programs save it."""

import numpy as np
import pytest

from nirb_core import InputError, NirbWarning
from nirb_core.files.tables.loads import read_signal


def read(tmp_path, text, name="power", encoding="utf-8"):
    (path := tmp_path / "cycle.csv").write_bytes(text.encode(encoding))
    return read_signal(path, name)


@pytest.mark.parametrize(
    "text",
    [
        "time,power\n0,1.5\n10,2\n70,0\n",
        "\ufeffTime [s];Power (W)\r\n0;1,5\r\n10;2\r\n70;0\r\n",
        "Drive cycle 3\n\npower\tt\tgpu\n1.5\t0\t7\n2\t10\t7\n0\t70\t7\n",
        "t,P\n0,1.5\n10,2\n70,0\n",
        "Dauer;Leistung\n0;1,5\n10;2\n70;0\n",
        "elapsed,power\n0,1.5\n10,2\n70,0\n",
        "0,1.5\n10,2\n70,0",
        "0, 1.5\n10, 2\n70, 0\n",
        "0;1,5\n10;2\n70;0\n",
        "# from the logger\n0.0e+00  1.5e+00\n1.0e+01  2.0e+00\n7.0e+01  0.0e+00\n",
        "time,power\n13:59:50,1.5\n14:00:00,2\n14:01:00,0\n",
        "2024-12-31 23:59:50,1.5\n2025-01-01 00:00:00,2\n2025-01-01 00:01:00,0\n",
        "timestamp,power\n2024-12-31T23:59:50Z,1.5\n2025-01-01T00:00:00Z,2\n2025-01-01T00:01:00Z,0",
        "date,time,power\n2024-12-31,23:59:50,1.5\n2025-01-01,0:00:00,2\n2025-01-01,0:01:00,0\n",
        "time,power\n0:00:00,1.5\n0:00:10,2\n0:01:10,0\n" + ",\n" * 6,
        "time,power\n[s],[kW]\n0,1.5\n10,2\n70,0\n",
        "clock,time,power\n13:59:50,0,1.5\n14:00:00,10,2\n14:01:00,70,0\n",
    ],
)
def test_every_form_gives_the_same_load(tmp_path, text):
    load = read(tmp_path, text)
    assert (load.times.tolist(), load.values.tolist()) == ([0, 10, 70], [1.5, 2, 0])


def test_a_time_that_comes_twice_is_a_jump(tmp_path):
    load = read(tmp_path, "t,power\n0,0\n10,0\n10,5\n20,5\n", encoding="utf-16")
    np.testing.assert_array_equal(load([10, 10.001]), [0, 5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,cpu,gpu\n0,1,2\n1,2,3\n", "no column 'power'. The header holds 'time', 'cpu'"),
        ("a,b,power\n0,1,2\n1,2,3\n", "no column 'time'"),
        ("0,1,2\n1,2,3\n", "not a load"),
        ("0,1\n1,2,3\n", "line 2: '1,2,3' is not a time and a value"),
        ("0,1\n#DIV/0!,2\n2,3\n", "line 2: .#DIV/0!. is not a finite number"),
        ("0,x\n1,2\n2,3\n", "line 1: 'x' is not a finite number"),
        ("t,power\n0,1\n5,2\n4,2\n", "line 4: times must increase, but 4 follows 5"),
        ("t,power\n0,1\n5,2\n5,3\n5,4\n", "line 5: .* 5 comes three times"),
        ("t,power\n0,1\n", "two different times"),
        ("t,power\n0,1\n1,\n2,3\n", "line 3: column 'power' is empty"),
        ("t,power\n0,1\n1,nan\n", "line 3.* not a finite number"),
        ("t,power\n0:00:00,1\n5,2\n0:00:09,2\n", "line 3: '5' is not a time like the others"),
        ("day,t,power\n01/02/2024,1:00:00,1\n02/02/2024,2:00:00,2\n", "write it as 2024-12-31"),
        ("", "is empty"),
    ],
)
def test_a_file_that_is_no_load_is_refused_with_its_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time (min),power\n0,1\n1,2\n", "read as they stand, not from min"),
        ("time,power\n[min],[kW]\n0,1\n1,2\n", "not from min"),
        ("Time in h,power\n0,1\n1,2\n", "not from h"),
        ("time (µs),power\n0,1\n1,2\n", "not from µs"),
        ("duration,power\n10,5\n20,0\n", "not as how long it lasts"),
        ("time,power\n1700000000,1\n1700000001,2\n", "starts at t = 1.7e.09"),
    ],
)
def test_times_that_may_mean_something_else_get_a_warning(tmp_path, text, cause):
    with pytest.warns(NirbWarning, match=cause):
        read(tmp_path, text)
