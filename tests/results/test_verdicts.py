import pytest

from lfda_stream.core.errors import InputError
from lfda_stream.results.verdicts import read_verdicts


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("trail_id,verdict,source\na-1,real,x.fits\nb-2,false,'=1+1.fits\n", "utf-8"),
        ("Checked on Monday\r\n\r\nVerdict;Trail ID\r\nReal ;a-1\r\nFALSCH;b-2\r\n;c-3\r\n;\r\n", "utf-8-sig"),
        ('"trail_id"\t"verdict"\n"a-1"\t"real"\ntrail_id\tverdict\n\'b-2\tFALSE\na-1\treal', "utf-16"),
    ],
)
def test_marks_survive_a_spreadsheet(tmp_path, text, encoding):
    (tmp_path / "marks.csv").write_bytes(text.encode(encoding))
    assert read_verdicts(tmp_path / "marks.csv") == {"a-1": "real", "b-2": "false"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no columns trail_id and verdict"),
        ("trail_id,snr\na-1,7\n", "no columns trail_id and verdict"),
        ("trail_id,verdict\na-1,maybe\n", "line 2: 'a-1' is marked 'maybe'"),
        ("trail_id,verdict\na-1,real\na-1,false\n", "line 3: a-1 is marked both real and false"),
    ],
)
def test_unclear_marks_are_refused_with_their_line(tmp_path, text, message):
    (tmp_path / "marks.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_verdicts(tmp_path / "marks.csv")
