import pytest

from risflow import InputError
from risflow.inputs.text import MAX_TOML_BYTES, decode_text, parse_toml, read_toml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_every_way_of_saving_gives_the_same_text(encoding, line_end):
    text = "# 20 µs\na = 1\n"
    assert decode_text(text.replace("\n", line_end).encode(encoding), "f") == text


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (b'a = 1\nb = "\xb5"', "line 2 is not UTF-8"),
        (b'a = "C:\\Users"', "single quotes"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"#" * (MAX_TOML_BYTES + 1), "larger than the limit of 1 MiB"),
        (b"a = 1\0 and more", "not a text file"),
        (b"a" + b".a" * 200_000 + b" = 1", "nested too deeply"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, text):
    (path := tmp_path / "f.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"f.toml: .*{text}"):
        read_toml(path)


def test_a_code_page_in_a_comment_does_no_harm(tmp_path):
    (path := tmp_path / "f.toml").write_bytes("a = 1  # 125 µs, 30°\n".encode("cp1252"))
    assert read_toml(path) == {"a": 1}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("physical =\xa01", "NO-BREAK SPACE"),
        ("method = “ml”", "LEFT DOUBLE QUOTATION MARK"),
        ("ris_aoa_rad = −2.2", "MINUS SIGN"),
        ("ris_aoa_rad = -2,2", "decimal point"),
        ("ris_aoa_rad = .5", "starts with a digit"),
        ("redraw = True", "lower case"),
        ("```toml", "Markdown"),
    ],
)
def test_pasted_toml_is_refused_with_its_cause(line, cause):
    with pytest.raises(InputError, match=f"line 2.*{cause}"):
        parse_toml(f"version = 1\n{line}\n", "graph")
