"""Against the client of the package hl7, and plain sockets for what that will not send."""

import random
import re
import socket
import ssl
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from unittest import mock

import hl7
import pytest
from hl7.client import MLLPClient

from streamcat import SettingsError
from streamcat.feeds import reading
from streamcat.feeds.mllp import frames, listener
from tests.logs.hospital import adt, discharge, obx, oru, result
from tests.support.serving import eventually

AF = obx("rhythm", "AF", kind="ST")


@contextmanager
def listening(site, *flags, source="mllp://:0", **options):
    with site.bridge(source, *flags, **options) as bridge:
        host, _, port = bridge.source_name.partition("://")[2].partition(":")
        assert host == "127.0.0.1"
        yield host, int(port)


def send(place, *messages):
    """The code and the text of each answer."""
    with MLLPClient(*place) as line:
        line.socket.settimeout(200)
        answers = [hl7.parse(line.send_message(one).strip(b"\x0b\x1c\r")) for one in messages]
    return [tuple(map(str, answer.segment("MSA")[1::2])) for answer in answers]


def framed(*messages):
    return "".join(f"\x0b{message}\x1c\r" for message in messages).encode()


def answers(line, count):
    data = b""
    while data.count(b"\x1c") < count and (more := line.recv(65_536)):
        data += more
    return [segment[4:6].decode() for segment in data.split(b"\r") if segment.startswith(b"MSA")]


def test_a_repeated_message_counts_once_through_restarts_and_a_shared_id_twice(site):
    first, other = oru(AF, control="7"), oru(obx("rhythm", "sinus", kind="ST"), control="7")
    with listening(site) as place:
        assert send(place, first, first, other, discharge(), oru(AF, control="8")) == [("AA",)] * 5
    site.start()
    with listening(site) as place:
        assert send(place, other, discharge(), first) == [("AA",)] * 3
    assert (site.position(), site.client.state("p1")["n"]) == (3, 1)


def test_bridges_share_what_they_know_of_patients_units_and_observations(site, caplog):
    site.start({"categorical": [], "covariates": [], "bins": {"hr": [100]}}, change_settings=print)
    north = result("1^^^N", obx("hr", 72, "/min", time="202403130800"), obx("spare", 1))
    south = result("1^^^S", obx("hr", 2, "Hz", time="202403130800"))
    with listening(site) as place, listening(site) as beside:
        assert send(place, north) + send(beside, south) == [("AA",)] * 2
    with listening(site) as place:
        assert send(place, *(m.replace("|1|P|", "|2|P|") for m in (south, north))) == [("AA",)] * 2
    assert sorted(row["entity"] for row in site.client.entities()) == ["1", "1@S"]
    assert site.position() == 2
    for told in ("no channel takes the codes 'spare'", "converted 1 values", "had come before"):
        assert told in caplog.text


def test_more_notes_than_fit_in_a_request_are_all_stored(site):
    def readings(first, count):
        times = (f"20240313{i // 60:02}{i % 60:02}" for i in range(first, first + count))
        return [obx("rhythm", "AF", kind="ST", time=time) for time in times]

    messages = [oru(*readings(0, 1100)), *(oru(*readings(1100 + 10 * i, 10)) for i in range(30))]
    for control in "12":
        with listening(site) as place, socket.create_connection(place, 200) as line:
            line.sendall(framed(*(m.replace("|1|P|", f"|{control}|P|") for m in messages)))
            assert answers(line, 31) == ["AA"] * 31
    assert site.position() == 1400


def wishing(wishes, message):
    return message.replace("|2.6||||", f"|2.6|||{wishes}", 1)


def test_a_sender_that_wants_no_answer_loses_nothing_when_it_closes(site):
    with listening(site) as place:
        with socket.create_connection(place, 200) as line:
            line.sendall(framed(wishing("NE|NE", oru(AF, control="first"))))
            assert site.reaches(1)
            for number in range(2000):
                line.sendall(framed(wishing("NE|NE", oru(AF, control=number))))
        assert site.reaches(2001)


def test_answers_are_those_that_msh_15_and_16_ask_for(site):
    wishes = ["AL|NE", "NE|AL", "ER|NE", "SU|NE", "NE|ER", "NE|NE", "|"]
    good = [wishing(wish, oru(AF, control=wish[:2] + wish[3:])) for wish in wishes]
    bad = [wishing(wish, oru(AF, patient="")) for wish in wishes]
    with listening(site) as place, socket.create_connection(place, 200) as line:
        line.sendall(framed(*good, *bad))
        assert answers(line, 9) == ["CA", "AA", "CA", "AA", "CE", "AE", "CE", "AE", "AE"]


def test_what_cannot_be_used_is_answered_so_and_set_aside(site):
    with listening(site) as place, mock.patch.object(frames, "MAX_HL7_BYTES", 5000):
        long = oru(AF, obx("note", "x" * 6000, kind="ST"))
        told = send(place, oru(AF, patient=""), "hello", "", long, oru(kind="ADT^A01"), oru(AF))
    assert [answer[0] for answer in told] == ["AE", "AR", "AR", "AR", "AA", "AA"]
    assert "over the limit" in told[3][1]
    assert (site.position(), len(site.rejects())) == (1, 4)


def test_frames_may_come_together_in_pieces_or_as_a_batch(site):
    messages = [oru(AF, control=number) for number in range(6)]
    data = framed(*messages[:4], f"BHS|^~\\&\r{messages[4]}{messages[5]}BTS|2\r")
    with listening(site) as place, socket.create_connection(place, 200) as line:
        line.sendall(b"\x0b" + messages[0][:-9].encode())  # which its sender then begins again
        for start in range(0, len(data), 97):
            line.sendall(data[start : start + 97])
        assert answers(line, 5) == ["AA"] * 6
    assert site.position() == 6
    assert ["cut short" in reject["reason"] for reject in site.rejects()] == [True]


@pytest.mark.parametrize("seed", range(3))
def test_frames_do_not_depend_on_where_the_bytes_are_cut(seed):
    rng = random.Random(seed)
    for _ in range(200):
        data = b"\x0b" + b"".join(rng.choices([b"\x0b", b"\x1c\r\x0b", b"a", b"\r"], k=12))
        cut, own = rng.randrange(len(data)), frames.Frames()
        assert own.feed(data[:cut]) + own.feed(data[cut:]) == frames.Frames().feed(data)


def test_silent_and_foreign_peers_hold_nobody_up(site):
    with (
        mock.patch.multiple(listener, MAX_CONNECTIONS=3, SILENCE_SECONDS=0.2),
        listening(site) as place,
        socket.create_connection(place, 200) as resting,
    ):
        resting.sendall(framed(oru(AF)))
        assert answers(resting, 1) == ["AA"]
        for data in (b"\x0bMSH|^~", b"POST / HTTP/1.1\r\n\r\n" + framed(oru(AF, control="web"))):
            with socket.create_connection(place, 30) as line:
                line.sendall(data)
                assert line.recv(100) == b""
        with socket.create_connection(place, 30) as mute, socket.create_connection(place):
            assert send(place, oru(AF, control="2")) == [("AA",)]
            assert mute.recv(100) == b""
        resting.sendall(framed(oru(AF, control="3")))
        assert answers(resting, 1) == ["AA"]
    assert (site.position(), len(site.rejects())) == (3, 2)


def test_the_answer_waits_for_the_service(site):
    with listening(site) as place, socket.create_connection(place, 0.3) as line:
        site.stop()
        line.sendall(framed(oru(AF)))
        with pytest.raises(TimeoutError):
            line.recv(100)
        site.start()
        line.settimeout(200)
        assert (answers(line, 1), site.position()) == (["AA"], 1)


def test_tls_admits_only_the_clients_of_its_authority(site, certificates, caplog):
    flags = ["--tls-cert", certificates / "server.pem", "--tls-key", certificates / "server.key"]
    context = ssl.create_default_context(cafile=certificates / "server.pem")

    def exchange():
        with context.wrap_socket(
            socket.create_connection(place, 200), server_hostname=place[0]
        ) as line:
            line.sendall(framed(oru(AF)))
            return answers(line, 1)

    with listening(
        site, *flags, "--tls-ca", certificates / "client.pem", source="mllps://:0"
    ) as place:
        with suppress(OSError):
            assert exchange() == []
        assert eventually(lambda: "did not return a certificate" in caplog.text)
        context.load_cert_chain(certificates / "client.pem", certificates / "client.key")
        assert exchange() == ["AA"]
        with pytest.raises(SettingsError, match="Address already in use"):
            site.build(f"mllp://:{place[1]}").run()


def test_public_samples_through_mllp_send(site, data):
    samples = sorted((data / "messages").glob("*.hl7"))
    samples = [one for one in samples if b"|NE|NE" not in one.read_bytes()]  # it awaits an answer
    with listening(site) as (host, port):
        for sample in samples:
            script = "from hl7.client import mllp_send; mllp_send()"
            flags = ["--loose", "--port", str(port), "--file", sample, host]
            told = subprocess.run(
                [sys.executable, "-c", script, *flags], capture_output=True, timeout=200
            )
            assert re.search(rb"MSA\|[AC]A\|", told.stdout), (sample.name, told.stdout, told.stderr)
    assert len(samples) >= 5


def test_a_discharge_that_waits_can_be_cancelled_and_outlasts_its_bridge(site, caplog):
    def readings():
        return [result(patient, AF, control=next(controls)) for patient in "abc"]

    controls, config = iter(range(99)), '[messages]\ndischarge_wait = "1h"'
    discharges = [adt("A03", patient) for patient in "abc"]
    with listening(site, config=config) as place:
        send(place, *readings(), *discharges)
    with listening(site, config=config) as place:
        send(place, adt("A13", "a"), discharges[0], adt("A01", "b"), *readings())
    assert [site.client.state(patient)["n"] for patient in "abc"] == [2, 1, 2]
    later = mock.Mock(time=lambda: time.time() + 3601)
    with mock.patch.object(reading, "time", later), listening(site, config=config) as place:
        assert eventually(lambda: site.client.state("c") is None)
        send(place, adt("A13", "c"))
    assert [bool(site.client.state(patient)) for patient in "abc"] == [True, True, False]
    assert "the discharge of 'c' was cancelled (ADT^A13) after" in caplog.text
