"""A bridge that is given both nodes of a pair."""

from streamcat import Client
from streamcat.cli.main import main
from tests.feeds.conftest import Site
from tests.feeds.test_mllp import listening, send
from tests.logs.hospital import obx, result
from tests.support.pairs import running_pair


def test_a_bridge_and_send_go_on_with_the_standby_which_knows_who_is_who(tmp_path):
    def reading(patient, minute):
        value = obx("rhythm", "AF", kind="ST", time=f"2024031308{minute:02}")
        return result(patient, value, control=next(controls))

    controls = iter(range(99))
    with running_pair(tmp_path, "--categorical", "rhythm") as (first, second):
        site = Site(tmp_path)
        site.endpoint = f"{first.endpoint},{second.endpoint}"
        with listening(site) as place:
            assert send(place, reading("1^^^N", 0)) == [("AA",)]
            first.kill()
            assert not main(["promote", "--connect", second.endpoint])
            assert send(place, reading("1^^^S", 1), reading("1^^^N", 0)) == [("AA",)] * 2
        (log := tmp_path / "log.hl7").write_text(reading("1^^^S", 1) + reading("1^^^S", 2))
        assert not main(["send", str(log), "--connect", site.endpoint])
        with Client(second.endpoint) as client:
            assert {row["entity"]: row["n"] for row in client.entities()} == {"1": 1, "1@S": 2}
