import base64

import pytest

from streamcat.errors import SettingsError
from streamcat.web.access import TOKEN_VARIABLE, Access

TOKEN = "0123456789abcdef"


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)


@pytest.mark.parametrize(
    ("address", "host", "port"),
    [
        ("8080", "127.0.0.1", 8080),
        ("localhost:0", "127.0.0.1", 0),
        ("127.0.0.1:65535", "127.0.0.1", 65535),
        ("[::1]:80", "::1", 80),
    ],
)
def test_loopback_needs_no_token(address, host, port):
    assert Access.of(address, None) == Access(host, port)


@pytest.mark.parametrize("address", ["", ":80", "host", "a:b", "a:65536", "::1:80", "http://a:80"])
def test_a_bad_address_is_refused(address):
    with pytest.raises(SettingsError, match="HOST:PORT"):
        Access.of(address, None)


@pytest.mark.parametrize("address", ["0.0.0.0:80", "[::]:80", "192.0.2.1:80", "ward.example:80"])
def test_beyond_loopback_a_token_is_required(address, tmp_path, monkeypatch):
    """Nothing is bound or looked up here."""
    with pytest.raises(SettingsError, match="needs a token"):
        Access.of(address, None)
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    assert Access.of(address, None).tokens == TOKEN
    (tmp_path / "token").write_text(TOKEN[::-1] + "\n")
    access = Access.of(address, str(tmp_path / "token"))
    assert access.tokens == TOKEN[::-1]
    assert access.tokens not in repr(access)


@pytest.mark.parametrize("text", ["", "short", "with a space in the middle", "é" * 20])
def test_a_weak_token_is_refused(text, tmp_path):
    (tmp_path / "token").write_text(text)
    with pytest.raises(SettingsError, match="16 to 1,024"):
        Access.of("80", str(tmp_path / "token"))


def test_a_missing_token_file_is_named(tmp_path):
    with pytest.raises(SettingsError, match=r"cannot read the token file .*absent"):
        Access.of("80", str(tmp_path / "absent"))


def test_only_the_token_is_admitted():
    access = Access("127.0.0.1", 0, TOKEN)
    assert access.caller(f"Bearer {TOKEN}")
    assert access.caller("Basic " + base64.b64encode(f"nurse:{TOKEN}".encode()).decode())
    for header in (None, "", TOKEN, "Bearer", f"Bearer {TOKEN}0", "Bearer é", "Basic é", "Basic a"):
        assert not access.caller(header)


def test_without_a_token_only_loopback_names_are_known():
    access = Access("127.0.0.1", 0)
    assert all(map(access.knows, ["127.0.0.1:80", "LOCALHOST", "localhost:9", "[::1]:80"]))
    assert not any(
        map(access.knows, ["a.example:80", "localhost.example", "127.0.0.1.example", ""])
    )
