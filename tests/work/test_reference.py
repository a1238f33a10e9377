"""Fuel can be given and shown as time on the reference machine."""

import pytest

from bondwork._base.errors import BondworkError
from bondwork._programs.jobfile import read_job
from bondwork._work.reference import FUEL_PER_SECOND, read_fuel, show_fuel


@pytest.mark.parametrize("text", ["90s", "90 S", "1.5min", "1.5 minutes", ".025h", "90000 ms"])
def test_a_time_is_read_exactly(text):
    assert read_fuel(text) == read_fuel("27e11") == 90 * FUEL_PER_SECOND


@pytest.mark.parametrize("text", ["0s", "-1s", "10m", "s", "1.5", "9999999h", "1 s s", "nan"])
def test_anything_else_is_refused(text):
    with pytest.raises(BondworkError, match="is not"):
        read_fuel(text)


def test_the_time_is_shown_where_it_says_something():
    assert show_fuel(read_fuel("90s")) == "2,700,000,000,000 (1.5 min on the reference machine)"
    assert show_fuel(read_fuel("2ms"), "{} fuel") == "60000000 fuel (2 ms on the reference machine)"
    assert show_fuel(1000) == "1,000"


def test_a_job_file_takes_times_with_its_own_decimal_mark(tmp_path):
    (job := tmp_path / "job.csv").write_text(
        "program;input;fuel\nprimes-v1;job.csv;1,5 min\nprimes-v1;job.csv;7\n"
    )
    assert [line.fuel for line in read_job(job, None)] == [90 * FUEL_PER_SECOND, 7]
    job.write_text("program,input,fuel\nprimes-v1,job.csv,3 days\n")
    with pytest.raises(BondworkError, match=r"column fuel: .* a time such as 90s"):
        read_job(job, None)
