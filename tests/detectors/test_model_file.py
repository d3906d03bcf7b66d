import json

import numpy as np
import pytest

from rfsstream.detectors.model_file import MAX_MODEL_BYTES, decode_model, encode_model
from rfsstream.errors import SettingsError

FILE = encode_model("ranking", {"fit_windows": 50}, {"mean": [0.1]}, ["x"], {"n": np.int64(3)})


def changed(**fields):
    return json.dumps(json.loads(FILE) | fields).encode()


@pytest.mark.parametrize("data", [FILE, b"\xef\xbb\xbf" + FILE, changed(comment="by hand")])
def test_a_file_gives_back_what_was_written(data):
    file = decode_model(data)
    assert (file.version, file.detector, file.features) == (1, "ranking", ["x"])
    assert (file.settings, file.model) == ({"fit_windows": 50}, {"mean": [0.1]})
    assert file.diagnostics == {"n": 3}


BAD_FILES = {
    "empty": (b"", "corrupt"),
    "cut short": (FILE[:-20], "corrupt"),
    "a pickle": (b"\x80\x04\x95\x05\x00", "corrupt"),
    "not text": (FILE.replace(b"ranking", b"\xff\xfe"), "corrupt"),
    "too deep": (FILE.replace(b"0.1", b"[" * 100_000 + b"]" * 100_000), "corrupt"),
    "infinite": (FILE.replace(b"0.1", b"1e999"), "corrupt"),
    "no model": (changed(model=None), "corrupt"),
    "another format": (changed(format="onnx"), "not a model file"),
    "newer": (changed(version=2, model="laid out differently"), "version 2, newer"),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_a_bad_file_is_refused_with_the_cause(case):
    data, message = BAD_FILES[case]
    with pytest.raises(SettingsError, match=message):
        decode_model(data)


def test_an_oversized_file_is_refused_unread():
    with pytest.raises(SettingsError, match="larger than"):
        decode_model(FILE.ljust(MAX_MODEL_BYTES + 1))
