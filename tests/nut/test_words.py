import pytest

from nutbridge.nut.words import quote, split_lines, split_words


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (b"a=b=c", ["a", "=", "b", "=", "c"]),
        (b'key = "a b"c # note', ["key", "=", "a b", "c"]),
        (b"a\"b c\" 'd e'", ['a"b', 'c"', "'d", "e'"]),
        (rb'a\ b "\#\\" ""', ["a b", "#\\", ""]),
        (b"a#b", ["a"]),
        (b"\xef\xbb\xbf[ups]\r", ["[ups]"]),
        (b'"a # b"', []),
        (b"a " * 33, []),
    ],
)
def test_grammar(line, words):
    assert split_words(line) == words


def test_joined_lines_keep_the_numbering():
    assert [line[:2] for line in split_lines(b"\na \\\n b\nc")] == [(2, ["a", "b"]), (4, ["c"])]


def test_a_value_is_never_cut_inside_an_escape():
    assert quote("x" * 254 + '"') == '"' + "x" * 254 + '"'
