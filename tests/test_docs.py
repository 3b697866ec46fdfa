"""The manual's examples run, its links lead somewhere, and its defaults are the real ones."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

from streamcat import Client, Settings
from streamcat.cli.main import main
from streamcat.cli.serving import Serving
from streamcat.wire.protocol import DEFAULT_ENDPOINT
from tests.support.processes import Process, ServeProcess

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (tmp_path / "replay_data").symlink_to(ROOT / "replay_data")
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    ward = ("--config", str(ROOT / "replay_data/ward.toml"))
    with ServeProcess(tmp_path_factory.mktemp("docs"), *ward) as service:
        yield service.endpoint


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, scratch, endpoint):
    for example in blocks(page, "python"):
        names = {}
        exec(example.replace(DEFAULT_ENDPOINT, endpoint), names)
        assert len(names) > 1


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{name}.md" for name in ("ward", "payments", "shop", "evaluate", "lava")),
    ],
)
def test_commands_on_the_bundled_logs_run(page, scratch):
    lines = "".join(blocks(ROOT / page, "sh")).replace("\\\n", " ").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if "replay_data/" in line]
    assert {main(command[1:]) for command in commands} == {0}
    text = (ROOT / page).read_text(encoding="utf-8")
    for words in re.findall(r"`streamcat (serve --state .*?) 8080`", text):
        command = [*words.split(), "0", "--bind", "tcp://127.0.0.1:*"]
        with Process(Path("log"), command) as own, Client(own.listening()["bind"]) as client:
            assert client.stats()["position"] > 1000


def test_the_documented_defaults_are_the_defaults():
    shown = tomllib.loads(blocks(ROOT / "docs/settings.md", "toml")[0])
    assert Serving(**shown.pop("serve")) == Serving()
    del shown["entity"], shown["time"]
    channels = {kind: shown[kind] for kind in ("categorical", "count", "bins")}
    assert Settings.from_dict(shown) == Settings(**channels)
    assert {*shown, "amount"} == Settings().to_dict().keys()  # TOML has no way to say None


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("services/**/README.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        linked = page.parent / name if name else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
