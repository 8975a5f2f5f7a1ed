"""Control characters from a file never reach a terminal."""

import io

import pytest

import jpalt as jp
from jpalt.base.tabular import Table

HOSTILE = "wear\x1b[2J\x07\u202e"


def is_plain(text):
    return all(letter.isprintable() for letter in text.replace("\n", ""))


def test_a_table_spells_them_out_wherever_they_stand():
    text = Table(HOSTILE, {HOSTILE: [HOSTILE, "two\nlines"], "n": [1, 22]}, [HOSTILE]).text()
    assert is_plain(text)
    assert text.count(r"wear\x1b[2J") == 4
    assert len({len(line) for line in text.splitlines()[2:5]}) == 1


def test_data_print_them_as_escapes_but_keep_them():
    source = io.StringIO(f"time,mode,kind\n1,{HOSTILE},a\x1b\n2,shock,b\n")
    data = jp.read_data(source, cause="mode", law={"kind": "free"})
    assert is_plain(str(data))
    assert data.causes[0] == HOSTILE


@pytest.mark.parametrize("kind", [jp.InputError, jp.JpaltWarning])
def test_errors_and_warnings_spell_them_out(kind):
    assert str(kind(f"The cause {HOSTILE}\nis unknown.")) == "The cause wear\\x1b[2J\\x07\\u202e\nis unknown."
