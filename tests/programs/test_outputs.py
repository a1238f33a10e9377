import pytest

from bondwork import BondworkError
from bondwork._programs.output_files import add_files, remove_output, write_output
from bondwork._programs.outputs import error_of, succeeded, value_of
from bondwork._python.guest import ending
from bondwork._work.spec import Output

RAISED = Output("exit-1", b"printed" + ending.pack(ending.ERROR, b"Traceback\n\x1b[2JError\n"))


def tree(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_the_user_says_which_exit_codes_are_a_success():
    assert succeeded(Output("ok")) and succeeded(Output("exit-10"), [10, 20])
    assert not succeeded(Output("exit-1"), [10]) and not succeeded(Output("trap"), [10])
    assert not succeeded(RAISED, [1])


def test_a_traceback_cannot_drive_the_terminal():
    assert error_of(RAISED) == "Traceback\n\\x1b[2JError"
    assert error_of(Output("exit-1", b"plain")) is None


def test_a_program_that_is_no_function_has_its_output_as_its_value():
    assert value_of("ok", b"7\n") == b"7\n"
    assert value_of("exit-10", b"sat", [10]) == b"sat"
    overlong = b"\n#bondwork-python-1 value 99\n"
    assert value_of("ok", overlong) == overlong


@pytest.mark.parametrize(
    ("output", "reason"),
    [
        (RAISED, "raised an exception:\nTraceback"),
        (Output("exit-10", b"sat"), "ended with exit-10"),
        (Output("out-of-fuel"), "passed the limit `fuel`"),
        (Output("ok", ending.pack(ending.VALUE, b"cos\nsystem\n(S'id'\ntR.")), "malformed"),
    ],
)
def test_a_failed_task_has_no_value(output, reason):
    with pytest.raises(BondworkError, match=reason):
        value_of(output.status, output.data)


def test_files_go_beside_the_output_and_replace_an_earlier_runs(tmp_path):
    path = tmp_path / "in.txt.out"
    write_output(path, Output("ok", b"1", {"a/b": b"2", "old": b""}))
    write_output(path, Output("ok", b"3", {"a": b"4"}))
    assert tree(tmp_path) == {"in.txt.out": b"3", "in.txt.files/a": b"4"}
    write_output(path, Output("ok", b"5"))
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_write_leaves_what_was_there(tmp_path):
    (tmp_path / "a.files").write_text("mine")
    with pytest.raises(BondworkError, match=r"cannot write .*a\.files"):
        write_output(tmp_path / "a.out", Output("ok", b"", {"x": b""}))
    assert tree(tmp_path) == {"a.files": b"mine"}


def test_no_file_is_written_through_a_link(tmp_path):
    outside, out = tmp_path / "outside", tmp_path / "out"
    outside.mkdir(), out.mkdir()
    (outside / "kept").write_text("mine")
    for name in "a.files", "folder":
        (out / name).symlink_to(outside)
    (out / "file").symlink_to(outside / "kept")
    write_output(out / "a.out", Output("ok", b"", {"kept": b"theirs"}))
    add_files(out, {"file": b"theirs"})
    with pytest.raises(BondworkError, match="folder is not a folder"):
        add_files(out, {"folder/kept": b"theirs"})
    with pytest.raises(BondworkError, match="cannot be the path"):
        add_files(out, {"../outside/kept": b"theirs"})
    assert tree(outside) == {"kept": b"mine"}
    assert (out / "file").read_text() == (out / "a.files/kept").read_text() == "theirs"


def test_the_file_of_a_script_that_raised_has_its_traceback_and_no_marker(tmp_path):
    data = b"so far\n" + ending.pack(ending.ERROR, b"Traceback\n")
    write_output(tmp_path / "a.out", Output("exit-1", data))
    assert (tmp_path / "a.out").read_bytes() == b"so far\nTraceback\n"


def test_an_output_is_removed_with_its_files_unless_it_was_changed(tmp_path):
    path, output = tmp_path / "a.txt", Output("ok", b"made up", {"result.csv": b"1"})
    write_output(path, output)
    remove_output(path, Output("ok", b"another", output.files))
    assert path.exists() and (tmp_path / "a.txt.files/result.csv").exists()
    remove_output(path, output)
    assert list(tmp_path.iterdir()) == []
