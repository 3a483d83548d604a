"""Real servers and processes for the tests, each on a free loopback port of its own."""

import getpass
import json
import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path
from typing import NamedTuple

import paho.mqtt.client as mqtt
import pytest
import yaml

ROOT = Path(__file__).resolve().parent.parent
HOST = "127.0.0.1"
COMMAND = (sys.executable, "-m", "planner")
# The search's line on a new plan or bound. The groups are which of the two it is, and its figure.
SEARCH_LINE = r" *[\d.]+ s +(plan|bound) +(-?[\d.]+) +by [^\r\n]+"
# Long enough for a loaded machine. Only a failing test waits it out.
PATIENCE_SECONDS = 120
ACL_EXAMPLE = ROOT / "deploy/mosquitto/acl"
PASSWORDS = {user: f"{user}-s3cret" for user in ("planner", "scada", "controller", "operator")}
_DEBIAN_PACKAGES = {"mosquitto_passwd": "mosquitto", "promtool": "prometheus", "systemd-analyze": "systemd"}
_ports_given = set()


def program(name):
    """The path of a program. Without it the test skips, or fails under CI."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if path:
        return path
    message = f"{name} is missing. On Debian: apt-get install {_DEBIAN_PACKAGES.get(name, name)}"
    if os.environ.get("CI", "").lower() in ("true", "1"):
        pytest.fail(message, pytrace=False)
    pytest.skip(message)


def wait_until(condition, timeout=PATIENCE_SECONDS, what="the condition"):
    """The first true value of `condition()`. `what` is text, or a function that gives it."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {timeout} s for {what() if callable(what) else what}")
        time.sleep(0.05)
    return value


def free_port():
    while True:
        with socket.socket() as probe:
            probe.bind((HOST, 0))
            port = probe.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def http_get(port, path):
    """The status and the text. The status is 0 while nothing listens."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://{HOST}:{port}{path}", timeout=PATIENCE_SECONDS) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()
    except OSError:
        return 0, ""


def run(*args, env=None, timeout=5 * PATIENCE_SECONDS, **options):
    """Run any program to its end. `env` adds to the environment."""
    options |= {"capture_output": True, "text": True, "env": os.environ | (env or {})}
    return subprocess.run([str(arg) for arg in args], timeout=timeout, check=False, **options)


def run_command(*args, **options):
    return run(*COMMAND, *args, **options)


def promtool(*args, **options):
    return run(program("promtool"), *args, **options)


class Process:
    """A program in the background. Its output goes to files, so that no full pipe can stall it."""

    def __init__(self, args, folder, env=None, **options):
        folder.mkdir(parents=True, exist_ok=True)
        self._stdout, self._stderr = folder / "stdout", folder / "stderr"
        with self._stdout.open("w") as out, self._stderr.open("w") as err:
            self.popen = subprocess.Popen(
                [str(arg) for arg in args],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=os.environ | {"PYTHONUNBUFFERED": "1"} | (env or {}),
                **options,
            )
        self.pid = self.popen.pid

    @property
    def stdout(self):
        return self._stdout.read_text(errors="replace")

    @property
    def stderr(self):
        return self._stderr.read_text(errors="replace")

    @property
    def output(self):
        return self.stdout + self.stderr

    @property
    def running(self):
        return self.popen.poll() is None

    def wait_until(self, condition, what="the condition", timeout=PATIENCE_SECONDS):
        """As `wait_until`, but fails at once, with the output, if the process ends first."""

        def check():
            ended = not self.running
            if not (value := condition()) and ended:
                pytest.fail(f"exit status {self.popen.returncode} before {what}:\n{self.output}")
            return value

        return wait_until(check, timeout, lambda: f"{what}:\n{self.output}")

    def wait_for(self, text, count=1, timeout=PATIENCE_SECONDS):
        self.wait_until(lambda: self.output.count(text) >= count, repr(text), timeout)

    def signal(self, number):
        self.popen.send_signal(number)

    def wait(self, timeout=PATIENCE_SECONDS):
        return self.popen.wait(timeout)

    def stop(self):
        """SIGTERM, then the exit status."""
        self.signal(signal.SIGCONT)
        self.popen.terminate()
        return self.wait()

    def kill(self):
        self.popen.kill()
        self.wait()


class Certificates:
    """A new authority `ca`, and what it signed: `server_cert` for loopback and `client_cert`."""

    def __init__(self, folder, server_names="DNS:localhost,IP:127.0.0.1"):
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self.ca, ca_key = self._issue("ca", "basicConstraints=critical,CA:TRUE", "keyUsage=keyCertSign")
        leaf, signer = "basicConstraints=CA:FALSE", ("-CA", self.ca, "-CAkey", ca_key)
        names = f"subjectAltName={server_names}"
        self.server_cert, self.server_key = self._issue("broker", leaf, names, signer=signer)
        self.client_cert, self.client_key = self._issue("planner", leaf, signer=signer)

    def _issue(self, name, *extensions, signer=()):
        cert, key = self._folder / f"{name}.crt", self._folder / f"{name}.key"
        done = run(
            *(program("openssl"), "req", "-x509", "-config", os.devnull, "-nodes", "-days", "2"),
            *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-subj", f"/CN={name}"),
            *("-out", cert, "-keyout", key, *signer),
            *(word for extension in extensions for word in ("-addext", extension)),
        )
        assert done.returncode == 0, done.stderr
        return cert, key


class Mosquitto:
    """A broker without persistence: a restart forgets the retained messages."""

    host = HOST

    def __init__(self, folder, *, config="", tls=False, client_certificates=False, acl=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port, self.process = folder, free_port(), None
        self.certificates = Certificates(folder / "tls") if tls or client_certificates else None
        self._clients = []
        lines = [f"user {getpass.getuser()}", f"listener {self.port} {HOST}", "set_tcp_nodelay true"]
        lines += self._tls_lines(client_certificates) + self._access_lines(acl) + [config]
        self.config_file = folder / "mosquitto.conf"
        self.config_file.write_text("\n".join(lines) + "\n")

    def _tls_lines(self, client_certificates):
        if not (files := self.certificates):
            return []
        required = f"require_certificate {str(client_certificates).lower()}"
        return [
            f"cafile {files.ca}",
            f"certfile {files.server_cert}",
            f"keyfile {files.server_key}",
            required,
        ]

    def _access_lines(self, acl):
        if not acl:
            return ["allow_anonymous true"]
        rules, passwords = self.folder / "acl", self.folder / "passwords"
        rules.write_text(ACL_EXAMPLE.read_text() if acl is True else acl)
        passwords.write_text("".join(f"{user}:{word}\n" for user, word in PASSWORDS.items()))
        assert run(program("mosquitto_passwd"), "-U", passwords).returncode == 0
        return ["allow_anonymous false", f"acl_file {rules}", f"password_file {passwords}"]

    @property
    def log(self):
        return self.process.output

    def start(self):
        self.process = Process([program("mosquitto"), "-c", self.config_file], self.folder)
        self.process.wait_until(lambda: is_listening(self.port), "Mosquitto to listen")
        return self

    def stop(self):
        if self.process:
            self.process.kill()

    def restart(self):
        self.stop()
        self.start()

    def pause(self):
        """Hang: connections stay open, and nothing is answered."""
        self.process.signal(signal.SIGSTOP)

    def resume(self):
        self.process.signal(signal.SIGCONT)

    def subscribe(self, *topics, user=None):
        self._clients.append(client := Subscriber(self, topics, user))
        return client

    def publish(self, topic, payload, *, retain=False, user=None):
        client = Subscriber(self, (), user)
        try:
            return client.publish(topic, payload, retain=retain)
        finally:
            client.close()

    def close(self):
        for client in self._clients:
            client.close()
        self.stop()


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool  # true only for what the broker held before the subscription
    qos: int

    @property
    def text(self):
        return self.payload.decode()

    def json(self):
        return json.loads(self.payload)


class Subscriber:
    """An MQTT 5 client that keeps all it receives, and subscribes again after a reconnect."""

    def __init__(self, broker, topics, user=None):
        self.messages, self._topics, self._reasons = [], topics, {}
        self._ready = threading.Event()
        self.client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=mqtt.MQTTv5)
        if user:
            client.username_pw_set(user, PASSWORDS[user])
        if files := broker.certificates:
            context = ssl.create_default_context(cafile=files.ca)
            context.load_cert_chain(files.client_cert, files.client_key)
            client.tls_set_context(context)
        client.on_connect = self._on_connect
        client.on_subscribe = lambda *_: self._ready.set()
        client.on_publish = lambda _c, _u, mid, reason, _p: self._reasons.update({mid: reason})
        client.on_message = lambda _c, _u, m: self.messages.append(
            Message(m.topic, m.payload, m.retain, m.qos)
        )
        client.reconnect_delay_set(1, 1)
        client.connect(broker.host, broker.port)
        client.loop_start()
        assert self._ready.wait(PATIENCE_SECONDS), "the broker did not accept the test's client"

    def _on_connect(self, client, _userdata, _flags, reason, _properties):
        if self._topics:
            client.subscribe([(topic, 1) for topic in self._topics])
        elif not reason.is_failure:
            self._ready.set()

    def on(self, topic):
        return [message for message in list(self.messages) if mqtt.topic_matches_sub(topic, message.topic)]

    def wait_for(self, topic, where=lambda message: message.payload, timeout=PATIENCE_SECONDS):
        """The newest message on a topic filter that `where` accepts; by default, that is not empty."""
        return wait_until(
            lambda: next(filter(where, reversed(self.on(topic))), None),
            timeout,
            lambda: f"{topic}; got {[(m.topic, m.payload[:60]) for m in self.messages[-20:]]}",
        )

    def publish(self, topic, payload, *, retain=False):
        """Wait for the broker's answer, and say whether it took the message."""
        body = json.dumps(payload) if isinstance(payload, dict | list) else payload
        mid = self.client.publish(topic, body, qos=1, retain=retain).mid
        wait_until(lambda: mid in self._reasons, what=f"an acknowledgement on {topic}")
        return not self._reasons.pop(mid).is_failure

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class Prometheus:
    """Scrapes loopback ports twice a second, as the job `pump-planner`."""

    def __init__(self, folder, target_ports, rule_files=()):
        folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        targets = [{"targets": [f"{HOST}:{port}" for port in target_ports]}]
        config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "1s"},
            "rule_files": [str(path) for path in rule_files],
            "scrape_configs": [{"job_name": "pump-planner", "static_configs": targets}],
        }
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
        self.process = Process(
            [program("prometheus"), *flags, f"--web.listen-address={HOST}:{self.port}"], folder
        )

    def api(self, path, **parameters):
        self.process.wait_until(lambda: http_get(self.port, "/-/ready")[0] == 200, "Prometheus to be ready")
        status, text = http_get(self.port, f"/api/v1/{path}?{urllib.parse.urlencode(parameters)}")
        assert status == 200, f"{parameters}: {text}"
        return json.loads(text)["data"]

    def query(self, expression):
        """A list of {"metric": labels, "value": [time, text]}."""
        return self.api("query", query=expression)["result"]

    def close(self):
        self.process.kill()
