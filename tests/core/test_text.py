import pytest

from stc_pipeline.core.text import decode_text, detect_encoding


def read(data, given=None):
    text, is_guessed = decode_text(data, detect_encoding(data, given))
    return text.lstrip("\ufeff"), is_guessed


@pytest.mark.parametrize("text", ["id,name\n1,São João\n", "id,名\n" + "道路" * 50])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_is_recognised(text, encoding):
    assert read(text.encode(encoding)) == (text, False)


@pytest.mark.parametrize("name", ["Bär 2", "São João", "Ørsted", "Peñalolén"])
def test_other_bytes_are_western_even_beside_utf_8(name):
    assert read(name.encode() + name.encode("cp1252")) == (name * 2, True)


def test_a_given_encoding_is_strict_and_yields_to_a_mark():
    assert read("京A".encode("gbk"), "gbk") == read("京A".encode("utf-8-sig"), "gbk") == ("京A", False)
    with pytest.raises(UnicodeDecodeError):
        read(b"\xff", "gbk")
